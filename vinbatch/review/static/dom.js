// Small helpers for the document. Text always becomes text nodes, never markup.

import { state, update, watch } from "./state.js";

const MESSAGE_MILLISECONDS = 8000;

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

export const plural = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const frameRange = ({ first, last }) => (first === last ? `${first}` : `${first}–${last}`);

/** Show which of a group's buttons has this value. */
export function press(group, value) {
  for (const button of group.children) button.ariaPressed = button.value === value;
}

/** Make a group of buttons show and set a field of the state. */
export function bindChoices(id, field) {
  const group = byId(id);
  for (const button of group.children) button.onclick = () => update({ [field]: button.value });
  watch([field, "info"], () => press(group, state[field]));
}

/** Clear a canvas at the screen's resolution. Return its context, which draws in CSS pixels. */
export function clearCanvas(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) =>
    Math.round(side * devicePixelRatio),
  );
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.resetTransform();
  context.clearRect(0, 0, width, height);
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

let messageTimer;

/** Show a message over the picture. An error stays until it is clicked. */
export function showMessage(text, isError = false) {
  const message = byId("message");
  const hide = () => (message.hidden = true);
  Object.assign(message, {
    textContent: text,
    className: isError ? "error" : "",
    hidden: !text,
    onclick: hide,
  });
  clearTimeout(messageTimer);
  if (!isError) messageTimer = setTimeout(hide, MESSAGE_MILLISECONDS);
}
