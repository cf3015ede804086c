// The strip under the player: repaired pixels on each nearby frame with cuts and edits, above the whole reel.

import { get } from "./api.js";
import { byId, clearCanvas, plural } from "./dom.js";
import { goTo } from "./player.js";
import { clamp, markedRange, state, update, watch } from "./state.js";

const WINDOW_FRAMES = 400;
const BARS_HEIGHT = 48; // CSS pixels; the whole reel is drawn below
const EDITS_HEIGHT = 4;
const LABEL_WIDTH = 60;

const canvas = byId("strip");
let near = null; // the frames on show: {key, first, last, pixels, timecodes}
let scrubbing = null; // "near" or "reel" while the pointer is down

/** Move the window if the frame has left it. */
async function followFrame() {
  const { item, version, frame, info } = state;
  const key = `${item}/${version}`;
  if (near?.key !== key || frame < near.first || frame > near.last) {
    const first = clamp(frame - WINDOW_FRAMES / 2, 0, Math.max(0, info.frames - WINDOW_FRAMES));
    const last = Math.min(first + WINDOW_FRAMES, info.frames) - 1;
    const loading = (near = { key, first, last, pixels: [], timecodes: [] });
    Object.assign(loading, await get("strip", { item, first, last }));
  }
  draw();
}

function draw() {
  if (!near) return;
  const context = clearCanvas(canvas);
  const width = canvas.clientWidth;
  const fill = (colour, ...rect) => Object.assign(context, { fillStyle: colour }).fillRect(...rect);
  const xOf = (frame) => ((frame - near.first) * width) / (near.last + 1 - near.first);
  const fillFrames = (colour, { first, last }, top, height) =>
    fill(colour, xOf(first), top, Math.max(1, xOf(last + 1) - xOf(first)), height);

  fill("#161616", 0, 0, width, BARS_HEIGHT);
  fillFrames("#292929", state.shot, 0, BARS_HEIGHT);
  if (state.inPoint !== null || state.outPoint !== null)
    fillFrames("#6cb4ff44", markedRange(), 0, BARS_HEIGHT);
  const most = Math.max(1, ...near.pixels);
  near.pixels.forEach((pixels, index) => {
    const height = Math.ceil((BARS_HEIGHT - 18) * Math.sqrt(pixels / most));
    const frame = near.first + index;
    fillFrames("#c0558f", { first: frame, last: frame }, BARS_HEIGHT - height, height);
  });
  for (const { edit } of state.edits) fillFrames("#63d68b", edit, 0, EDITS_HEIGHT);
  context.font = "11px system-ui";
  for (const shot of state.itemShots.filter(({ first, last }) => last >= near.first && first <= near.last)) {
    fill("#bbb", xOf(shot.first), 0, shot.first ? 1 : 0, BARS_HEIGHT);
    const left = Math.max(0, xOf(shot.first));
    const hasRoom = xOf(shot.last + 1) - left > LABEL_WIDTH;
    if (hasRoom && state.mode === "review") context.fillText(`Shot ${shot.number}`, left + 5, 15);
  }
  const { frame } = state.picture ?? state;
  fillFrames("#ffffff30", { first: frame, last: frame }, 0, BARS_HEIGHT);
  fill("#fff", xOf(frame + 0.5) - 1, 0, 2, BARS_HEIGHT);

  const scale = width / state.info.frames;
  fill("#333", 0, BARS_HEIGHT + 5, width, 7);
  fill("#666", near.first * scale, BARS_HEIGHT + 5, Math.max(1, (near.last + 1 - near.first) * scale), 7);
  fill("#fff", (frame + 0.5) * scale - 1, BARS_HEIGHT + 3, 2, 11);
  showPosition(frame);
}

function showPosition(frame) {
  const pixels = near.pixels[frame - near.first];
  byId("timecode").value = near.timecodes[frame - near.first] ?? "--:--:--:--";
  byId("frame-facts").textContent = pixels === undefined ? "" : `${plural(pixels, "pixel")} repaired`;
  if (document.activeElement !== byId("frame")) byId("frame").value = frame;
}

function scrub({ offsetX }) {
  if (!scrubbing) return;
  const { first, last } = scrubbing === "near" ? near : { first: 0, last: state.info.frames - 1 };
  goTo(clamp(Math.floor(first + (offsetX / canvas.clientWidth) * (last + 1 - first)), first, last));
}

export function startStrip() {
  watch(["frame", "info"], followFrame);
  watch(["picture", "edits", "inPoint", "outPoint"], draw);
  new ResizeObserver(draw).observe(canvas);
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    scrubbing = near && (event.offsetY < BARS_HEIGHT ? "near" : "reel");
    update({ speed: 0 });
    scrub(event);
  };
  canvas.onpointermove = scrub;
  canvas.onlostpointercapture = () => (scrubbing = null);
}
