// Moving through the frames. Each one is fetched by its number, and playback slows down before it skips one.

import { address, get, getImage } from "./api.js";
import { byId } from "./dom.js";
import { clamp, markedRange, state, update, watch } from "./state.js";

const LAYERS = {
  before: ["before"],
  after: ["after"],
  wipe: ["before", "after"],
  difference: ["difference"],
  mask: ["before", "mask"],
};
const CACHED_PIXELS = 80e6;
const MAX_SPEED = 8;

const cache = new Map(); // promises of images by address, the least recently used first
let loading = false;
let direction = 1; // of the latest step, in which the next frame is fetched early
let playTimer;
let frameDue = 0; // when playback should show the next frame, in milliseconds
let latestOpening = 0;

function imageAddresses(frame) {
  const { item, region, look, version } = state;
  const layers = LAYERS[state.view] ?? [];
  return layers.map((layer) => address("picture", { item, frame, layer, look, ...region, version }));
}

function loadImage(url) {
  const image = cache.get(url) ?? getImage(url);
  image.catch(() => cache.delete(url));
  cache.delete(url);
  cache.set(url, image);
  const { width, height, step } = state.region;
  const capacity = clamp((CACHED_PIXELS * step * step) / (width * height), 6, 500);
  while (cache.size > capacity) cache.delete(cache.keys().next().value);
  return image;
}

/** Load pictures until the one on screen is the one asked for. Requests made meanwhile do not queue up. */
async function showFrame() {
  if (loading || !state.region) return;
  loading = true;
  try {
    let urls;
    while ((urls = imageAddresses(state.frame)).join() !== state.picture?.key) {
      const { item, frame, region, view } = state;
      const images = await Promise.all(urls.map(loadImage));
      update({ picture: { key: urls.join(), item, frame, region, view, images } });
    }
  } catch (error) {
    update({ speed: 0 });
    throw error;
  } finally {
    loading = false;
  }
  const next = state.frame + (state.speed || direction);
  if (next >= 0 && next < state.info.frames) imageAddresses(next).forEach(loadImage);
  schedulePlayback();
}

function schedulePlayback() {
  clearTimeout(playTimer);
  if (!state.speed) return;
  frameDue = Math.max(frameDue + 1000 / state.info.rate, performance.now());
  playTimer = setTimeout(advance, frameDue - performance.now());
}

/** Go to the next frame of playback. It loops between the in and out points, and stops at the reel's ends. */
function advance() {
  let next = state.frame + state.speed;
  const { first, last } = markedRange();
  const loops =
    state.inPoint !== null && state.outPoint !== null && first <= state.frame && state.frame <= last;
  if (loops && (next < first || next > last)) next = state.speed > 0 ? first : last;
  if (clamp(next, 0, state.info.frames - 1) === state.frame) update({ speed: 0 });
  else goTo(next);
}

const shotAt = (shots, frame) => shots.find((shot) => frame <= shot.last);

export function goTo(wanted) {
  const frame = clamp(Math.round(wanted), 0, state.info.frames - 1);
  update({ frame, shot: shotAt(state.itemShots, frame) });
}

export function step(count) {
  direction = Math.sign(count);
  update({ speed: 0 });
  goTo(state.frame + count);
}

/** Play forwards (1) or backwards (-1). Asking again doubles the speed. */
export function shuttle(way) {
  const speed = state.speed * way > 0 ? clamp(2 * state.speed, -MAX_SPEED, MAX_SPEED) : way;
  update({ speed, view: state.view === "sheet" ? "after" : state.view });
}

export const togglePlay = () => (state.speed ? update({ speed: 0 }) : shuttle(1));

/** Show a frame of any item. `changes` to the state are made together with it. */
export async function openItem(item, wanted, changes = {}) {
  const opening = ++latestOpening;
  const isSame = state.info && item === state.item;
  if (isSame && !changes.shots) return goTo(wanted);
  const info = await get("item", { item });
  if (opening !== latestOpening && !changes.shots) return;
  const itemShots = (changes.shots ?? state.shots).filter((shot) => shot.item === item);
  const frame = clamp(wanted, 0, info.frames - 1);
  const fresh = {
    look: info.look,
    inPoint: null,
    outPoint: null,
    speed: 0,
    edits: [],
    picture: null,
    region: null,
  };
  update({
    ...(isSame ? {} : fresh),
    ...changes,
    item,
    info,
    itemShots,
    frame,
    shot: shotAt(itemShots, frame),
  });
}

export const setIn = () => update({ inPoint: state.frame });
export const setOut = () => update({ outPoint: state.frame });
export const clearRange = () => update({ inPoint: null, outPoint: null });

function showControls() {
  const { speed, inPoint, outPoint } = state;
  byId("play").textContent = speed ? `Stop${Math.abs(speed) > 1 ? ` ${Math.abs(speed)}×` : ""}` : "Play";
  byId("set-in").textContent = `In ${inPoint ?? ""}`;
  byId("set-out").textContent = `Out ${outPoint ?? ""}`;
  byId("look").value = state.look;
}

export function startPlayer() {
  watch(["item", "frame", "region", "view", "look", "version", "speed"], showFrame);
  watch(["speed", "inPoint", "outPoint", "look", "info"], showControls);
  byId("play-back").onclick = () => shuttle(-1);
  byId("step-back").onclick = () => step(-1);
  byId("play").onclick = togglePlay;
  byId("step").onclick = () => step(1);
  byId("set-in").onclick = setIn;
  byId("set-out").onclick = setOut;
  byId("clear-range").onclick = clearRange;
  byId("look").onchange = ({ target }) => update({ look: target.value });
  byId("frame").onchange = ({ target }) => {
    goTo(target.valueAsNumber || 0);
    target.blur();
  };
}
