// The form for a source that has no job yet: previewing the repair, and saving a manifest.

import { post } from "./api.js";
import { byId, element, frameRange, showMessage } from "./dom.js";
import { state, update, watch } from "./state.js";

let previews = 0;

/** Return what has been drawn and chosen, as the server's `Marking`. */
function marking() {
  const edits = state.edits.map(({ edit }) => edit);
  return {
    edits: edits.filter(({ action }) => action !== "track"),
    tracks: edits.filter(({ action }) => action === "track").map(({ first, box }) => `${first}:${box}`),
    detect: [...byId("detectors").querySelectorAll(":checked")].map((input) => input.value),
    sensitivity: byId("mark-sensitivity").valueAsNumber,
    method: byId("method").value,
    grow: byId("grow").valueAsNumber,
  };
}

async function preview() {
  byId("preview").disabled = true;
  showMessage("Repairing…");
  try {
    const { notes, ...previewed } = await post("preview", { marking: marking(), frame: state.frame });
    update({
      previewed,
      version: `preview-${++previews}`,
      view: state.view === "before" ? "after" : state.view,
    });
    showMessage([`Frames ${frameRange(previewed)} now show the repair.`, ...notes].join("\n"));
  } finally {
    byId("preview").disabled = false;
  }
}

async function save(run) {
  const names = { name: byId("manifest-name").value, output: byId("output-name").value };
  showMessage(`Saved ${await post("manifest", { marking: marking(), ...names, run })}`);
}

function fillForm() {
  if (state.mode !== "mark") return;
  const { detectors, methods, manifest, output, folder } = state.info;
  const checkbox = (value) => element("label", {}, element("input", { type: "checkbox", value }), value);
  byId("detectors").replaceChildren(...detectors.map(checkbox));
  byId("method").replaceChildren(...methods.map((name) => new Option(name)));
  byId("manifest-name").value = manifest;
  byId("output-name").value = output;
  byId("folder").textContent = `Both go into ${folder}`;
}

export function startMarking() {
  watch(["mode"], fillForm);
  watch(["run"], () => (byId("save-run").disabled = state.run?.state === "running"));
  byId("preview").onclick = preview;
  byId("save").onclick = () => save(false);
  byId("save-run").onclick = () => save(true);
}
