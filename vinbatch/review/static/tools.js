// What the pointer does on the picture: moving it, and drawing edits.

import { addEdit, chosenFrames, rejectRepair } from "./corrections.js";
import { bindChoices, byId } from "./dom.js";
import { clamp, state, update, watch } from "./state.js";
import { isOnWipe, moveWipe, panBy, toPicture, zoom } from "./viewer.js";

const CLICK_PIXELS = 4; // on screen; a shorter drag is a click
const REACH_PIXELS = 8; // on screen; how far a click may miss a repair
const TOOLS = {
  move: { help: "Drag to pan, or to move the wipe. The right button pans with any tool." },
  reject: {
    action: "reject",
    help: "Click a repair to get the source back there, or drag a box over several.",
  },
  brush: { action: "add", help: "Paint over what is to be removed." },
  box: { action: "add", help: "Drag a box around what is to be removed." },
  protect: { action: "protect", help: "Drag a box around what must never be changed." },
  track: { action: "track", help: "Drag a box around an object. It is followed through its shot." },
};

const canvas = byId("viewer");
let drag = null; // {move, end} while a button is down

/** Return the x, y of the picture's pixel that is under the pointer, or nearest to it. */
function pixelAt(event) {
  const { x, y } = toPicture(event.offsetX, event.offsetY);
  return [clamp(Math.floor(x), 0, state.info.width - 1), clamp(Math.floor(y), 0, state.info.height - 1)];
}

function dragPicture(start) {
  let [x, y] = [start.clientX, start.clientY];
  return {
    move(event) {
      panBy(event.clientX - x, event.clientY - y);
      [x, y] = [event.clientX, event.clientY];
    },
  };
}

function dragBrush(start) {
  const edit = { action: "add", ...chosenFrames(), radius: state.brushRadius, stroke: [pixelAt(start)] };
  update({ draft: edit });
  return {
    move(event) {
      const [[x, y], [lastX, lastY]] = [pixelAt(event), edit.stroke.at(-1)];
      // Points closer than this add nothing to the shape, and would lengthen the file.
      if (Math.hypot(x - lastX, y - lastY) < Math.max(1, edit.radius / 3)) return;
      edit.stroke.push([x, y]);
      update({ draft: { ...edit } });
    },
    end: () => addEdit(edit),
  };
}

function dragBox(start) {
  const { action } = TOOLS[state.tool];
  const { frame } = state.picture;
  const frames = action === "track" ? { first: frame, last: frame } : chosenFrames();
  const [startX, startY] = pixelAt(start);
  let edit = null;
  return {
    move(event) {
      if (!edit && Math.hypot(event.clientX - start.clientX, event.clientY - start.clientY) < CLICK_PIXELS)
        return;
      const [x, y] = pixelAt(event);
      const box = [
        Math.min(x, startX),
        Math.min(y, startY),
        Math.abs(x - startX) + 1,
        Math.abs(y - startY) + 1,
      ];
      edit = { action, ...frames, box };
      update({ draft: edit });
    },
    end() {
      if (edit) addEdit(edit);
      else if (action === "reject")
        rejectRepair(frame, [startX, startY], Math.ceil(REACH_PIXELS / zoom()), frames);
    },
  };
}

function startDrag(event) {
  if (!state.picture) return;
  canvas.setPointerCapture(event.pointerId);
  if (state.tool === "move" && isOnWipe(event.offsetX)) drag = { move: ({ offsetX }) => moveWipe(offsetX) };
  else if (state.tool === "move" || event.button) drag = dragPicture(event);
  else {
    update({ speed: 0 });
    drag = state.tool === "brush" ? dragBrush(event) : dragBox(event);
  }
}

function hover(event) {
  if (!state.picture) return;
  const moving = isOnWipe(event.offsetX) ? "col-resize" : "grab";
  canvas.style.cursor = state.tool === "move" ? moving : "crosshair";
  if (state.tool === "brush") {
    update({ draft: { action: "add", radius: state.brushRadius, stroke: [pixelAt(event)] } });
  }
}

export function cancelDrag() {
  drag = null;
  update({ draft: null });
}

export const resizeBrush = (change) => update({ brushRadius: clamp(state.brushRadius + change, 0, 60) });

function showTool() {
  byId("tool-help").textContent = TOOLS[state.tool].help;
  byId("brush-row").hidden = state.tool !== "brush";
  byId("brush").value = state.brushRadius;
  byId("brush-size").value = `${2 * state.brushRadius + 1} px`;
  byId("spans").hidden = state.tool === "move" || state.tool === "track";
}

/** Protection is for a shot and a repair for a frame, unless in and out points say otherwise. */
function chooseSpan() {
  const usual = state.tool === "protect" || state.mode === "mark" ? "shot" : "frame";
  update({ span: state.inPoint === null && state.outPoint === null ? usual : "range", draft: null });
}

export function startTools() {
  bindChoices("tools", "tool");
  bindChoices("spans", "span");
  watch(["tool", "brushRadius", "info"], showTool);
  watch(["tool", "mode", "item", "inPoint", "outPoint"], chooseSpan);
  byId("brush").oninput = ({ target }) => update({ brushRadius: target.valueAsNumber });
  canvas.onpointerdown = startDrag;
  canvas.onpointermove = (event) => (drag ? drag.move(event) : hover(event));
  canvas.onpointerup = () => {
    drag?.end?.();
    cancelDrag();
  };
  canvas.onpointercancel = canvas.onpointerleave = cancelDrag;
  canvas.oncontextmenu = (event) => event.preventDefault();
}
