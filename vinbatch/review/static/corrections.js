// Making, undoing and listing edits, and signing shots off.
//
// The server is sent single changes and never the whole list, so tabs cannot overwrite each other's work.
// While a source is being marked, edits stay in the tab until a manifest is saved.

import { get, post } from "./api.js";
import { byId, element, frameRange, plural, press, showMessage } from "./dom.js";
import { goTo, openItem } from "./player.js";
import { markedRange, shotKey, state, update, watch } from "./state.js";

const NAMES = {
  add: "Remove",
  reject: "Reject",
  protect: "Protect",
  track: "Track",
  sensitivity: "Sensitivity",
};
const MAX_LISTED = 200;

// A change is {item, frame, added, removed}, and each of those lists holds {edit, position}.
const done = [];
const undone = [];
let queue = Promise.resolve();
let revision = null; // of the corrections files, when they were last read
let notedShot = null; // the shot that the note field is for, and its sign-off when the field was filled

/** Run a task after those before it, so that answers arrive in order. */
function enqueue(task) {
  const result = queue.then(task);
  queue = result.catch(() => {});
  return result;
}

function receive(item, saved) {
  revision = saved.revision;
  byId("file").textContent = `Saved as you go, in ${saved.file}`;
  const signOffs = new Map(saved.signOffs.map((one) => [shotKey(one.item, one.shot), one]));
  update({ signOffs, pending: saved.pending, edits: item === state.item ? saved.edits : state.edits });
}

async function reload() {
  const { item } = state;
  if (state.mode === "review") receive(item, await get("corrections", { item }));
  else update({ edits: JSON.parse(sessionStorage.getItem(location.pathname) ?? "[]") });
}

/** Read the corrections again if another tab or program has changed them. */
export const followRevision = (latest) => enqueue(() => latest !== revision && reload());

async function commit({ item, added, removed }) {
  if (state.mode === "mark") {
    const edits = state.edits.filter((one) => !removed.some(({ edit }) => edit === one.edit));
    for (const { edit, position } of added)
      edits.splice(position ?? edits.length, 0, { edit, applied: false });
    sessionStorage.setItem(location.pathname, JSON.stringify(edits));
    update({ edits, previewed: null });
    return;
  }
  for (const one of removed) receive(item, await post("remove-edit", { item, ...one }));
  for (const one of added) receive(item, await post("add-edit", { item, ...one }));
}

/** Add edits, and remove those that `isRemoved` picks once the earlier changes have been made. */
function change(added, isRemoved = () => false) {
  const { item, frame } = state;
  return enqueue(async () => {
    const present = item === state.item ? state.edits.map(({ edit }, position) => ({ edit, position })) : [];
    const removed = present.filter(({ edit }) => isRemoved(edit));
    const made = { item, frame, added: added.map((edit) => ({ edit })), removed };
    await commit(made);
    done.push(made);
    undone.length = 0;
    showButtons();
  });
}

/** Reverse the last change of one stack, show where it was, and put its reverse on the other stack. */
function reverse(from, to) {
  return enqueue(async () => {
    if (!from.length) return;
    const { item, frame, added, removed } = from.at(-1);
    const reversed = { item, frame, added: removed, removed: added };
    await commit(reversed);
    from.pop();
    to.push(reversed);
    showButtons();
    await openItem(item, frame);
  });
}

export const undo = () => reverse(done, undone);
export const redo = () => reverse(undone, done);
export const addEdit = (edit) => change([edit]);
export const removeEdit = (edit) => change([], (other) => JSON.stringify(other) === JSON.stringify(edit));

/** Return the first and last frame that a new edit covers. */
export function chosenFrames() {
  if (state.span === "range") return markedRange();
  const { frame } = state.picture;
  return state.span === "shot"
    ? { first: state.shot.first, last: state.shot.last }
    : { first: frame, last: frame };
}

/** Reject the repair within `reach` pixels of a point of `frame`, on the given frames. */
export async function rejectRepair(frame, [x, y], reach, frames) {
  const { item } = state;
  const outline = await get("repair", { item, frame, x, y, reach });
  if (!outline) showMessage("There is no repair here. The mask view shows them.");
  else if (item === state.item) await addEdit({ action: "reject", ...frames, radius: 1, outline });
}

const shotEdits = () =>
  state.edits.filter(({ edit }) => edit.first <= state.shot.last && state.shot.first <= edit.last);
const sensitivityEdits = () =>
  shotEdits()
    .map(({ edit }) => edit)
    .filter((edit) => edit.action === "sensitivity");

function setSensitivity(value) {
  const { first, last } = state.shot;
  const isReplaced = (edit) => edit.action === "sensitivity" && first <= edit.first && edit.last <= last;
  return change([{ action: "sensitivity", first, last, value }], isReplaced);
}

const signOffOf = (shot) => state.signOffs.get(shotKey(shot.item, shot.number));

/** Save the note field with a state, which `choose` makes from the present one. Null removes the sign-off. */
function saveSignOff(choose) {
  const [noted, note, { version }] = [notedShot, byId("note").value, state];
  return enqueue(async () => {
    const { shot, signOff } = noted;
    const chosen = choose(signOff?.state);
    const seen = signOff ? [signOff.state, signOff.note] : null;
    const order = { item: shot.item, shot: shot.number, verdict: chosen && [chosen, note], seen, version };
    try {
      receive(shot.item, await post("sign-off", order));
    } catch (error) {
      await reload();
      throw error;
    } finally {
      noted.signOff = signOffOf(shot);
    }
  });
}

/** Give the shot a state, or take it away if the shot has it and the note is as it was. */
export function toggleSignOff(verdict) {
  const removes = signOffOf(state.shot)?.state === verdict && !noteIsChanged();
  return saveSignOff(() => (removes ? null : verdict));
}

const noteIsChanged = () => byId("note").value !== (notedShot?.signOff?.note ?? "");

function showShot() {
  const { shot, info } = state;
  const signOff = signOffOf(shot);
  byId("shot-title").textContent = `Shot ${shot.number}, frames ${frameRange(shot)}`;
  const warnings = (info.trackWarnings ?? []).filter(([frame]) => shot.first <= frame && frame <= shot.last);
  byId("track-warnings").replaceChildren(
    ...warnings.flatMap(([frame, text]) => [
      element("p", {}, element("small", {}, `The ${text}.`)),
      element("button", { onclick: () => goTo(frame) }, `Go to frame ${frame}`),
    ]),
  );
  press(byId("verdicts"), signOff?.state);
  byId("lapsed").hidden = signOff?.state !== "lapsed";
  if (document.activeElement !== byId("note")) {
    if (notedShot?.shot !== shot) notedShot = { shot };
    notedShot.signOff = signOff;
    byId("note").value = signOff?.note ?? "";
  }
  const sensitivity = sensitivityEdits().at(-1)?.value ?? info.sensitivity;
  byId("sensitivity-row").hidden = info.sensitivity === null;
  byId("sensitivity").value = sensitivity;
  byId("sensitivity-value").value = sensitivity?.toFixed(2);
}

function showEdits() {
  const edits = shotEdits();
  const rows = edits.slice(-MAX_LISTED).map(({ edit, applied }) => {
    const name = `${NAMES[edit.action]} ${edit.value ?? ""}`.trim();
    return element(
      "li",
      { className: "row" },
      element("button", { onclick: () => goTo(edit.first) }, `${name} on ${frameRange(edit)}`),
      element("small", {}, applied ? "applied" : ""),
      element("button", { onclick: () => removeEdit(edit), title: "Delete", ariaLabel: "Delete" }, "×"),
    );
  });
  const rest = edits.length ? `and ${plural(edits.length - rows.length, "earlier one")}` : "None yet.";
  if (!rows.length || rows.length < edits.length) rows.unshift(element("li", {}, element("small", {}, rest)));
  byId("edits").replaceChildren(...rows.reverse());
}

function showButtons() {
  byId("undo").disabled = !done.length;
  byId("redo").disabled = !undone.length;
}

export function startCorrections() {
  watch(["mode"], () => {
    done.length = undone.length = 0;
    showButtons();
  });
  watch(["info"], () => enqueue(reload));
  watch(["shot", "signOffs", "edits"], showShot);
  watch(["shot", "edits"], showEdits);
  byId("undo").onclick = undo;
  byId("redo").onclick = redo;
  byId("sensitivity").oninput = ({ target }) =>
    (byId("sensitivity-value").value = target.valueAsNumber.toFixed(2));
  byId("sensitivity").onchange = ({ target }) => setSensitivity(target.valueAsNumber);
  byId("note").onblur = () => {
    if (noteIsChanged()) saveSignOff((present) => (present === "approved" ? present : "needs work"));
  };
  for (const button of byId("verdicts").children) {
    // The note field keeps the focus until the click, so that note and state are saved as one change.
    button.onmousedown = (event) => event.preventDefault();
    button.onclick = async () => {
      await toggleSignOff(button.value);
      byId("note").blur();
    };
  }
}
