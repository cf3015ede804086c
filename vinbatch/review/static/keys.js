// The keyboard. One table both acts on keys and fills the help.

import { redo, toggleSignOff, undo } from "./corrections.js";
import { byId, element } from "./dom.js";
import { clearRange, goTo, setIn, setOut, shuttle, step, togglePlay } from "./player.js";
import { stepShot } from "./shots.js";
import { state, update } from "./state.js";
import { cancelDrag, resizeBrush } from "./tools.js";
import { actualSize, fit, zoomBy } from "./viewer.js";

let holdingK = false;

/** Press a button of a group, if this mode shows it. */
function choose(group, value) {
  const button = byId(group).querySelector(`[value="${value}"]`);
  if (button.offsetParent) button.click();
}

const play = (way) => () => (holdingK ? step(way) : shuttle(way));
const view = (name) => () => choose("views", name);
const tool = (name) => () => choose("tools", name);
const signOff = (verdict) => () => state.mode === "review" && toggleSignOff(verdict);
const showKeys = () => byId("keys").showModal();

function stop() {
  holdingK = true;
  update({ speed: 0 });
}

// Each row has a label, a description, and the action of each key.
const KEYS = [
  ["J, L", "Play back, forward; again for faster", { j: play(-1), l: play(1) }],
  ["K", "Stop; hold it to step with J and L", { k: stop }],
  ["Space", "Play or stop", { " ": togglePlay }],
  [
    "←, →",
    "One frame; ten with Shift",
    {
      arrowleft: ({ shiftKey }) => step(shiftKey ? -10 : -1),
      arrowright: ({ shiftKey }) => step(shiftKey ? 10 : 1),
    },
  ],
  ["↑, ↓", "Previous, next shot in the list", { arrowup: () => stepShot(-1), arrowdown: () => stepShot(1) }],
  [
    "Home, End",
    "Start, end of the shot",
    { home: () => goTo(state.shot.first), end: () => goTo(state.shot.last) },
  ],
  ["I, O, X", "Set in, set out, clear both", { i: setIn, o: setOut, x: clearRange }],
  [
    "1 to 6",
    "The views",
    {
      1: view("before"),
      2: view("after"),
      3: view("wipe"),
      4: view("difference"),
      5: view("mask"),
      6: view("sheet"),
    },
  ],
  ["+, −", "Zoom", { "+": () => zoomBy(2), "=": () => zoomBy(2), "-": () => zoomBy(0.5) }],
  ["F, Z", "Fit, 100%", { f: fit, z: actualSize }],
  [
    "H, R, P, T",
    "Move, reject, protect, track",
    { h: tool("move"), r: tool("reject"), p: tool("protect"), t: tool("track") },
  ],
  ["B, M", "Brush, box", { b: tool("brush"), m: tool("box") }],
  ["[, ]", "Brush size", { "[": () => resizeBrush(-1), "]": () => resizeBrush(1) }],
  ["A, N", "Approved, needs work", { a: signOff("approved"), n: signOff("needs work") }],
  [
    "Ctrl+Z",
    "Undo; redo with Shift",
    { "ctrl+z": ({ shiftKey }) => (shiftKey ? redo() : undo()), "ctrl+y": redo },
  ],
  ["Esc, ?", "Drop the shape being drawn; this list", { escape: cancelDrag, "?": showKeys }],
];
const ACTIONS = new Map(KEYS.flatMap(([, , actions]) => Object.entries(actions)));

function onKey(event) {
  const { target, key } = event;
  const isTyping = target.matches("textarea, select, input:not([type=checkbox], [type=range])");
  if (isTyping && key === "Escape") target.blur();
  if (isTyping || !state.info || event.altKey || byId("keys").open) return;
  if (target.type === "range" && key.startsWith("Arrow")) return;
  if (key === " " && target.matches(":is(button, input):focus-visible")) return;
  const action = ACTIONS.get(`${event.ctrlKey || event.metaKey ? "ctrl+" : ""}${key.toLowerCase()}`);
  if (!action) return;
  event.preventDefault();
  action(event);
}

export function startKeys() {
  const rows = KEYS.flatMap(([label, text]) => [element("dt", {}, label), element("dd", {}, text)]);
  byId("key-list").append(...rows);
  byId("show-keys").onclick = showKeys;
  byId("close-keys").onclick = () => byId("keys").close();
  addEventListener("keydown", onKey);
  addEventListener("keyup", ({ key }) => key?.toLowerCase() === "k" && (holdingK = false));
  addEventListener("blur", () => (holdingK = false));
  // A control that was used with the pointer gives the keys back to the player.
  addEventListener(
    "click",
    ({ target, detail }) => detail && target.closest("button, [type=range], [type=checkbox]")?.blur(),
  );
  addEventListener("change", ({ target }) => target.matches("select") && target.blur());
}
