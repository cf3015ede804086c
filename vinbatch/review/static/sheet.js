// The contact sheet: a shot's most doubtful and largest repairs, as crops before and after.

import { address, get } from "./api.js";
import { rejectRepair, removeEdit } from "./corrections.js";
import { byId, element, plural } from "./dom.js";
import { goTo } from "./player.js";
import { clamp, state, update, watch } from "./state.js";
import { lookAt } from "./viewer.js";

const MIN_CROP = 40; // source pixels, so that a speck is seen in its setting
const MAX_CROP_IMAGE = 240; // pixels of a crop's image
const CROP_ZOOM_HEIGHT = 300; // CSS pixels that a crop takes when it is opened in the player

const sheet = byId("sheet");
let cards = []; // {repair, card, button}
let latestRequest = 0;

/** Return a square of the picture around a repair. A long, thin one is shown in part, to be seen at all. */
function cropAround({ rect: [left, top, right, bottom], point, pixels }) {
  const whole = 1.6 * Math.max(right - left, bottom - top);
  const side = Math.round(Math.max(MIN_CROP, Math.min(whole, 4 * Math.sqrt(pixels))));
  const middle = side < whole ? point : [(left + right) / 2, (top + bottom) / 2];
  const [width, height] = [Math.min(side, state.info.width), Math.min(side, state.info.height)];
  const x = clamp(Math.round(middle[0] - width / 2), 0, state.info.width - width);
  const y = clamp(Math.round(middle[1] - height / 2), 0, state.info.height - height);
  return { x, y, width, height, step: Math.ceil(Math.max(width, height) / MAX_CROP_IMAGE) };
}

function covers({ box, outline }, [x, y]) {
  const path = new Path2D();
  if (box) path.rect(box[0], box[1], box[2] - 1, box[3] - 1);
  for (const corner of outline ?? []) path.lineTo(...corner);
  const isCorner = outline?.some((corner) => Math.abs(corner[0] - x) + Math.abs(corner[1] - y) <= 1);
  return isCorner || new OffscreenCanvas(1, 1).getContext("2d").isPointInPath(path, x, y);
}

/** Return the edit that rejects a repair, if there is one. */
function rejectionOf({ frame, point }) {
  const rejects = (edit) =>
    edit.action === "reject" && edit.first <= frame && frame <= edit.last && covers(edit, point);
  return state.edits.map(({ edit }) => edit).findLast(rejects);
}

function makeCard(repair) {
  const { frame, point, pixels, kind, confidence } = repair;
  const crop = cropAround(repair);
  const { item, look, version } = state;
  const images = ["before", "after"].map((layer) => {
    const src = address("picture", { item, frame, layer, look, ...crop, lossless: true, version });
    return element("img", { loading: "lazy", alt: layer, src });
  });
  const open = () => {
    goTo(frame);
    lookAt({ x: point[0], y: point[1] }, CROP_ZOOM_HEIGHT / crop.height);
    update({ view: "wipe" });
  };
  const toggle = () => {
    const rejection = rejectionOf(repair);
    return rejection ? removeEdit(rejection) : rejectRepair(frame, point, 1, { first: frame, last: frame });
  };
  const facts = kind ? `${kind}, ${Math.round(100 * confidence)}% sure` : plural(pixels, "pixel");
  const button = element("button", { className: "push", onclick: toggle });
  const card = element(
    "div",
    { className: "card" },
    element("button", { className: "crops", title: "Open in the player", onclick: open }, ...images),
    element("div", { className: "row" }, element("small", {}, `Frame ${frame} · ${facts}`), button),
  );
  cards.push({ repair, card, button });
  return card;
}

function showRejections() {
  for (const { repair, card, button } of cards) {
    button.textContent = card.classList.toggle("rejected", Boolean(rejectionOf(repair))) ? "Undo" : "Reject";
  }
}

async function showSheet() {
  const request = ++latestRequest;
  sheet.hidden = state.view !== "sheet";
  cards = [];
  sheet.replaceChildren(element("h2", {}, "Looking through the shot…"));
  if (sheet.hidden) return;
  update({ speed: 0 });
  const { doubtful, largest } = await get("sheet", { item: state.item, shot: state.shot.number });
  if (request !== latestRequest) return;
  const section = (title, repairs) => [
    element("h2", {}, `${title} `, element("small", {}, "before on the left, after on the right")),
    element("div", { className: "cards" }, ...repairs.map(makeCard)),
  ];
  sheet.replaceChildren(
    ...(doubtful.length ? section("Most doubtful", doubtful) : []),
    ...(largest.length ? section("Largest", largest) : [element("h2", {}, "This shot has no repair.")]),
  );
  showRejections();
}

export function startSheet() {
  watch(["view", "shot", "look"], showSheet);
  watch(["edits"], showRejections);
}
