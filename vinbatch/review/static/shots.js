// The list of shots. Only the rows in view exist, so it is quick with any number of shots.

import { byId, element, frameRange, plural } from "./dom.js";
import { openItem } from "./player.js";
import { clamp, shotKey, state, watch } from "./state.js";

const ROW_HEIGHT = 44; // as in style.css

const list = byId("shots");
let listed = [];

const stateOf = (shot) => state.signOffs.get(shotKey(shot.item, shot.number))?.state;

/** Turn the server's rows into shots, numbered within each item. */
export function parseShots(rows) {
  let number = 0;
  return rows.map(([item, first, last, visibility, worstFrame]) => {
    number = first ? number + 1 : 0;
    return { item, number, first, last, visibility, worstFrame };
  });
}

export const worstFirst = (shots) =>
  shots.toSorted((one, other) => (other.visibility ?? -1) - (one.visibility ?? -1));

const openShot = (shot) => openItem(shot.item, shot.worstFrame);

/** Open the shot that is listed `count` rows from the present one. */
export function stepShot(count) {
  if (listed.length) openShot(listed[clamp(listed.indexOf(state.shot) + count, 0, listed.length - 1)]);
}

function chooseShots() {
  const [item, filter] = [byId("item-filter").value, byId("filter").value];
  const passes = (shot) =>
    filter === "all" || (filter === "open" ? stateOf(shot) !== "approved" : stateOf(shot) === filter);
  // The present shot stays listed when it is signed off, so that the next one is still the next.
  listed = state.shots.filter(
    (shot) => (!item || shot.item === +item) && (passes(shot) || shot === state.shot),
  );
  if (byId("order").value === "worst") listed = worstFirst(listed);
  const approved = [...state.signOffs.values()].filter((one) => one.state === "approved").length;
  byId("shot-count").textContent =
    `${approved.toLocaleString("en")} of ${plural(state.shots.length, "shot")} approved`;
  byId("shot-rows").style.height = `${listed.length * ROW_HEIGHT}px`;
  drawRows();
}

function shotRow(shot, position) {
  const signOff = element("small", {}, stateOf(shot) ?? "");
  signOff.dataset.state = stateOf(shot);
  const name = state.items[shot.item];
  const row = element(
    "button",
    { className: "shot", title: name, ariaCurrent: shot === state.shot, onclick: () => openShot(shot) },
    element("span", {}, `Shot ${shot.number}${state.items.length > 1 ? ` · ${name}` : ""}`),
    element("span", { title: "Visibility, from 0 to 1" }, shot.visibility?.toFixed(2) ?? "–"),
    element("small", {}, frameRange(shot)),
    signOff,
  );
  row.style.top = `${position * ROW_HEIGHT}px`;
  return row;
}

function drawRows() {
  const first = Math.floor(list.scrollTop / ROW_HEIGHT);
  const visible = listed.slice(first, first + Math.ceil(list.clientHeight / ROW_HEIGHT) + 1);
  byId("shot-rows").replaceChildren(...visible.map((shot, index) => shotRow(shot, first + index)));
}

function revealShot() {
  const top = listed.indexOf(state.shot) * ROW_HEIGHT;
  if (top >= 0) list.scrollTop = clamp(list.scrollTop, top + ROW_HEIGHT - list.clientHeight, top);
  drawRows();
}

function listItems() {
  const select = byId("item-filter");
  const chosen = select.value;
  select.replaceChildren(new Option("All items", ""));
  state.items.forEach((name, number) => select.add(new Option(name, number, false, `${number}` === chosen)));
  select.hidden = state.items.length === 1;
}

export function startShots() {
  watch(["items"], listItems);
  watch(["shots", "signOffs"], chooseShots);
  watch(["shot"], revealShot);
  for (const id of ["order", "filter", "item-filter"]) byId(id).onchange = chooseShots;
  list.onscroll = drawRows;
  new ResizeObserver(drawRows).observe(list);
}
