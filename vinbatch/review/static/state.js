// What the page shows. Modules change it with `update`, and `watch` it to redraw.

export const state = {
  mode: null, // "review" for a job, "mark" for a source
  version: null, // changes whenever the server's pictures do
  run: null, // the progress of the run that the page started
  items: [], // names
  shots: [], // {item, number, first, last, visibility, worstFrame}, in reel order
  item: 0,
  itemShots: [], // those of `item`
  info: null, // its size, frame count and rate
  frame: 0, // the frame asked for
  shot: null, // the shot of that frame
  picture: null, // what is on screen: {item, frame, region, images}. Edits go to this frame.
  region: null, // the part of the frame that the viewer needs, and at what scale
  view: "wipe",
  look: "video",
  speed: 0, // frames for each step of playback; negative is backwards
  inPoint: null,
  outPoint: null,
  tool: "move",
  span: "frame", // the frames that a new edit covers: "frame", "range" or "shot"
  brushRadius: 6,
  draft: null, // the edit that is being drawn
  edits: [], // of `item`, as {edit, applied}
  signOffs: new Map(), // {state, note} by `shotKey`
  pending: 0, // changes in the whole job that have not been applied
  previewed: null, // {first, last} while marking, if those frames show the marks repaired
};

const watchers = [];

/** Call `callback` after each update that changes one of the named fields. */
export function watch(fields, callback) {
  watchers.push({ fields, callback });
}

export function update(changes) {
  const changed = Object.keys(changes).filter((field) => state[field] !== changes[field]);
  Object.assign(state, changes);
  for (const { fields, callback } of watchers) {
    if (state.info && fields.some((field) => changed.includes(field))) callback();
  }
}

export const shotKey = (item, number) => `${item}/${number}`;

export const clamp = (value, lowest, highest) => Math.min(Math.max(value, lowest), highest);

/** Return the frames from the in point to the out point. One that is not set is the end of the shot. */
export function markedRange() {
  const ends = [state.inPoint ?? state.shot.first, state.outPoint ?? state.shot.last];
  return { first: Math.min(...ends), last: Math.max(...ends) };
}
