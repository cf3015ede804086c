// Starts the page's parts, and keeps them up to date with the server. state.js holds what they share.

import { ServerError, get, post } from "./api.js";
import { followRevision, startCorrections } from "./corrections.js";
import { bindChoices, byId, plural, showMessage } from "./dom.js";
import { startKeys } from "./keys.js";
import { startMarking } from "./marking.js";
import { openItem, startPlayer } from "./player.js";
import { startSheet } from "./sheet.js";
import { parseShots, startShots, worstFirst } from "./shots.js";
import { state, update, watch } from "./state.js";
import { startStrip } from "./strip.js";
import { startTools } from "./tools.js";
import { startViewer } from "./viewer.js";

const POLL_MILLISECONDS = 1000;

let loadedVersion = null;

/** Load the job or the source. After a run the player stays where it was. */
async function load({ mode, title, version }) {
  document.title = `${title}: vinbatch review`;
  document.body.className = mode;
  byId("title").textContent = title;
  const { items, shots: rows } = await get("shots");
  const shots = parseShots(rows);
  const changes = { mode, version, items, shots, previewed: null };
  if (mode !== state.mode) {
    Object.assign(changes, mode === "mark" ? { view: "after", tool: "box" } : { view: "wipe", tool: "move" });
  }
  const [worst] = worstFirst(shots);
  const stays = state.info && state.item < items.length;
  loadedVersion = version;
  try {
    await openItem(stays ? state.item : worst.item, stays ? state.frame : worst.worstFrame, changes);
  } catch (error) {
    // One item that cannot be read must not hide the others.
    const other = shots.find((shot) => shot.item !== worst.item);
    if (other) await openItem(other.item, other.worstFrame, changes);
    throw error;
  }
}

async function poll() {
  try {
    const server = await get("state");
    if (server.version !== loadedVersion) await load(server);
    else if (server.mode === "review" && state.info) await followRevision(server.revision);
    if (JSON.stringify(server.run) !== JSON.stringify(state.run)) update({ run: server.run });
  } finally {
    setTimeout(poll, POLL_MILLISECONDS);
  }
}

function showRun() {
  const { state: phase, done, reused, planned } = state.run ?? {};
  const progress = byId("run-progress");
  progress.hidden = phase !== "running";
  if (planned > reused) Object.assign(progress, { max: planned - reused, value: done - reused });
  else progress.removeAttribute("value");
  const texts = {
    running: planned ? `Running: ${done.toLocaleString("en")} of ${plural(planned, "frame")}` : "Starting…",
    finished: `Done: ${plural(done - reused || 0, "frame")} made, ${reused?.toLocaleString("en")} kept`,
    failed: "The run failed",
  };
  byId("run-text").textContent = texts[phase] ?? "";
  const isFinished = state.info.finished;
  byId("apply").disabled = phase === "running" || (!state.pending && isFinished);
  byId("apply").textContent = state.pending
    ? `Apply ${plural(state.pending, "change")}`
    : isFinished
      ? "Apply"
      : "Run";
}

async function apply() {
  byId("apply").disabled = true;
  try {
    await post("apply");
    update({ run: { state: "running" } });
  } finally {
    showRun();
  }
}

addEventListener("unhandledrejection", (event) => {
  showMessage(event.reason.message, true);
  if (event.reason instanceof ServerError) event.preventDefault();
});

startViewer();
startPlayer();
startStrip();
startShots();
startCorrections();
startTools();
startSheet();
startMarking();
startKeys();
bindChoices("views", "view");
watch(["run", "pending", "info"], showRun);
watch(["run"], () => state.run?.error && showMessage(state.run.error, true));
watch(
  ["info"],
  () =>
    state.info.finished === false && showMessage("This item is not finished, so only its source is shown."),
);
byId("apply").onclick = apply;
poll();
