// Drawing the picture and the edits on it, with zoom, pan and the wipe.

import { byId, clearCanvas } from "./dom.js";
import { clamp, state, update, watch } from "./state.js";

const MAX_ZOOM = 64;
const LOSSLESS_ZOOM = 2; // from here on single pixels show, and JPEG's errors would too
const REGION_GRID = 64; // preview pixels; regions end on this grid, so that a small pan needs no request
const COLOURS = { add: "#63d68b", reject: "#ff7272", protect: "#6cb4ff", track: "#ffb454" };

const canvas = byId("viewer");
let chosenZoom = null; // CSS pixels for each line of the picture; null fits it to the window
let centre = { x: 0, y: 0 }; // the point of the picture in the middle of the window
let wipe = 0.5; // as a share of the window's width
let shownItem = null;

function fittingZoom() {
  const { width, height, aspect } = state.info;
  return Math.min(canvas.clientWidth / (width * aspect), canvas.clientHeight / height) || 1;
}

export const zoom = () => chosenZoom ?? fittingZoom();

/** Return the point of the picture, in fractions of its pixels, at a point of the window. */
export function toPicture(x, y) {
  return {
    x: centre.x + (x - canvas.clientWidth / 2) / (zoom() * state.info.aspect),
    y: centre.y + (y - canvas.clientHeight / 2) / zoom(),
  };
}

/** Show `point` of the picture in the middle, as far as its edges allow. A zoom of null fits. */
export function lookAt(point, newZoom) {
  const { width, height, aspect } = state.info;
  chosenZoom = newZoom && Math.min(newZoom, MAX_ZOOM);
  const across = Math.min(canvas.clientWidth / (zoom() * aspect), width) / 2;
  const down = Math.min(canvas.clientHeight / zoom(), height) / 2;
  centre = { x: clamp(point.x, across, width - across), y: clamp(point.y, down, height - down) };
  byId("zoom").textContent = `${Math.round(100 * zoom())}%`;
  requestRegion();
  draw();
}

export const fit = () => lookAt(centre, null);
export const actualSize = () => lookAt(centre, 1);

export function panBy(x, y) {
  lookAt(toPicture(canvas.clientWidth / 2 - x, canvas.clientHeight / 2 - y), chosenZoom);
}

/** Zoom by a factor, keeping a point of the picture where it is. */
export function zoomBy(factor, fixed = centre) {
  const wanted = Math.min(zoom() * factor, MAX_ZOOM);
  const share = zoom() / wanted;
  const point = { x: fixed.x + (centre.x - fixed.x) * share, y: fixed.y + (centre.y - fixed.y) * share };
  lookAt(point, factor < 1 && wanted <= fittingZoom() ? null : wanted);
}

export const isOnWipe = (x) => state.view === "wipe" && Math.abs(x - wipe * canvas.clientWidth) < 10;

export function moveWipe(x) {
  wipe = clamp(x / canvas.clientWidth, 0.01, 0.99);
  draw();
}

/** Ask the player for the visible part of the picture, at about the screen's resolution. */
function requestRegion() {
  const step = Math.max(1, Math.floor(1 / (zoom() * devicePixelRatio) + 0.25));
  const grid = REGION_GRID * step;
  const [from, to] = [toPicture(0, 0), toPicture(canvas.clientWidth, canvas.clientHeight)];
  const [x, y] = [from.x, from.y].map((edge) => Math.max(0, Math.floor(edge / grid) * grid));
  const width = clamp(Math.ceil(to.x / grid) * grid, x + 1, state.info.width) - x;
  const height = clamp(Math.ceil(to.y / grid) * grid, y + 1, state.info.height) - y;
  const region = { x, y, width, height, step, lossless: zoom() >= LOSSLESS_ZOOM };
  if (JSON.stringify(region) !== JSON.stringify(state.region)) update({ region });
}

function draw() {
  const context = clearCanvas(canvas);
  if (!state.picture) return;
  const { region, images, view, frame } = state.picture;
  const [corner, split] = [toPicture(0, 0), toPicture(wipe * canvas.clientWidth, 0).x];
  context.save();
  context.scale(zoom() * state.info.aspect, zoom());
  context.translate(-corner.x, -corner.y);
  context.imageSmoothingEnabled = zoom() < LOSSLESS_ZOOM;
  images.forEach((image, index) => {
    context.save();
    if (view === "wipe" && index) {
      context.beginPath();
      context.rect(split, 0, state.info.width - split, state.info.height);
      context.clip();
    }
    context.drawImage(image, region.x, region.y, region.width, region.height);
    context.restore();
  });
  // An edit whose result is in the picture would only hide that result, so it shows in the mask view alone.
  const isPreviewed = state.previewed?.first <= frame && frame <= state.previewed?.last;
  for (const { edit, applied } of state.edits) {
    const shows = view === "mask" || !(applied || isPreviewed);
    if (shows && edit.first <= frame && frame <= edit.last) drawEdit(context, edit);
  }
  if (state.draft) drawEdit(context, state.draft);
  context.restore();
  if (view === "wipe") drawWipe(context);
}

function drawEdit(context, { action, box, stroke, outline, radius = 0 }) {
  if (action === "sensitivity") return;
  const path = new Path2D();
  if (box) path.rect(...box);
  const points = stroke ?? outline ?? [];
  for (const [x, y] of points) path.lineTo(x + 0.5, y + 0.5);
  if (points.length === 1) path.lineTo(points[0][0] + 0.51, points[0][1] + 0.5);
  if (outline) path.closePath();
  Object.assign(context, { fillStyle: COLOURS[action], strokeStyle: COLOURS[action] });
  Object.assign(context, { lineCap: "round", lineJoin: "round", globalAlpha: 0.25 });
  if (!stroke) context.fill(path);
  context.globalAlpha = box ? 1 : 0.55;
  context.lineWidth = Math.max(box ? 0 : 2 * radius + 1, 1.5 / zoom());
  context.stroke(path);
}

function drawWipe(context) {
  const x = Math.round(wipe * canvas.clientWidth);
  context.fillStyle = "#000a";
  context.fillRect(x - 56, 6, 104, 20);
  Object.assign(context, { fillStyle: "#fff", font: "12px system-ui", textAlign: "left" });
  context.fillRect(x, 0, 1, canvas.clientHeight);
  context.fillRect(x - 3, canvas.clientHeight / 2 - 14, 7, 28);
  context.fillText("After", x + 8, 20);
  context.textAlign = "right";
  context.fillText("Before", x - 8, 20);
}

export function startViewer() {
  watch(["info"], () => {
    lookAt(centre, shownItem === state.item ? chosenZoom : null);
    shownItem = state.item;
  });
  watch(["picture", "edits", "draft", "previewed"], draw);
  new ResizeObserver(() => state.info && lookAt(centre, chosenZoom)).observe(canvas);
  byId("zoom").onclick = () => (chosenZoom ? fit() : actualSize());
  const onWheel = (event) => {
    event.preventDefault();
    zoomBy(2 ** (-event.deltaY / 300), toPicture(event.offsetX, event.offsetY));
  };
  canvas.addEventListener("wheel", onWheel, { passive: false });
}
