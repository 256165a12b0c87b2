// One series: the ways to step through its instances and their frames, and what they choose.

import { clearAttributes, showAttributes } from "./attributes.js";
import { hasOwnNumbers, inSliceOrder, number, segment, text } from "./dataset.js";
import { documentOf } from "./documents.js";
import { byId, element, picture, showFailure, warningNotices } from "./dom.js";
import { note, place } from "./place.js";
import { getDatasets, getPicture, superseding } from "./service.js";

const PICTURE_SIDE = 768;
const NO_PICTURE = [404, 406];
const WHEEL_STEP = 40;
const KEY_STEPS = {
  ArrowUp: -1, ArrowLeft: -1, PageUp: -10, Home: -Infinity,
  ArrowDown: 1, ArrowRight: 1, PageDown: 10, End: Infinity,
};
const GONE = "The instance in the address wasn't found, so another is shown.";

const stage = byId("stage");
const notices = byId("frame-notices");
const instanceSlider = byId("instance-slider");
const frameSlider = byId("frame-slider");
const newSignal = superseding();
let open = null;
let wheeled = 0;

const current = () => open.instances[instanceSlider.value - 1];

instanceSlider.oninput = () => showInstance();
frameSlider.oninput = showFrame;
for (const slider of [instanceSlider, frameSlider]) {
  slider.previousElementSibling.onclick = () => step(slider, -1);
  slider.nextElementSibling.onclick = () => step(slider, 1);
}

// A mouse gives a large amount for each notch, and a touchpad gives many small ones.
stage.onwheel = (event) => {
  if (event.ctrlKey || !canStep()) return;
  event.preventDefault();
  wheeled += event.deltaY * (event.deltaMode ? WHEEL_STEP : 1);
  if (Math.abs(wheeled) < WHEEL_STEP) return;
  step(mainSlider(), Math.sign(wheeled));
  wheeled = 0;
};

stage.onkeydown = (event) => {
  if (event.target !== stage || event.altKey || event.metaKey || !KEY_STEPS[event.key] || !canStep()) return;
  event.preventDefault();
  step(mainSlider(), KEY_STEPS[event.key]);
};

const mainSlider = () => (frameSlider.max > 1 ? frameSlider : instanceSlider);
const canStep = () => mainSlider().max > 1;

function step(slider, by) {
  const to = Math.min(Math.max(slider.valueAsNumber + by, 1), slider.max);
  if (!open || to === slider.valueAsNumber) return;
  slider.value = to;
  slider.oninput();
}

export function closeSeries() {
  newSignal();
  open = null;
  clearAttributes();
  notices.replaceChildren();
  stage.replaceChildren(); // This also stops a video.
  byId("instance").hidden = true;
}

export async function openSeries(path) {
  closeSeries();
  const signal = newSignal();
  for (const slider of [instanceSlider, frameSlider]) setSlider(slider, 1, 1);
  stage.replaceChildren(element("p", {}, "Loading…"));
  stage.ariaBusy = false;
  byId("instance").hidden = false;
  try {
    const { datasets, warnings } = await listInstances(path, signal);
    if (!datasets.length) throw new Error("The archive lists no instances in this series.");
    const instances = inSliceOrder(datasets).map((found) => ({
      uid: text(found, "SOPInstanceUID"),
      path: `${path}/instances/${segment(found, "SOPInstanceUID")}`,
      frames: number(found, "NumberOfFrames"),
    }));
    open = { instances, warnings, signal, drawing: false };
    followInstance();
  } catch (error) {
    if (signal.aborted) return;
    stage.replaceChildren();
    showFailure(notices, error, () => openSeries(path));
  }
}

async function listInstances(path, signal) {
  const found = await getDatasets(`${path}/instances`, signal);
  if (hasOwnNumbers(found.datasets)) return found;
  // Positions must give the order then, and few PACS return them from a search.
  const { datasets, warnings } = await getDatasets(`${path}/metadata`, signal);
  return { datasets, warnings: [...new Set([...found.warnings, ...warnings])] };
}

/** Shows the instance and frame that the address names. */
export function followInstance() {
  if (!open) return;
  const index = open.instances.findIndex(({ uid }) => uid === place.instance);
  const frame = Math.max(parseInt(place.frame, 10) || 1, 1);
  if (open.chosen && open.chosen === open.instances[index] && frame === frameSlider.valueAsNumber) return;
  if (place.instance && index < 0) open.warnings.push(GONE);
  setSlider(instanceSlider, open.instances.length, Math.max(index, 0) + 1);
  showInstance(index < 0 ? 1 : frame);
}

function setSlider(slider, max = slider.max, value = slider.value) {
  Object.assign(slider, { max, value });
  slider.parentElement.lastElementChild.textContent = `${slider.value} / ${max}`;
  slider.parentElement.hidden = Number(max) < 2;
}

function showInstance(frame = 1) {
  const instance = (open.chosen = current());
  setSlider(instanceSlider);
  setSlider(frameSlider, instance.frames || frame, frame);
  showFrame();
  showAttributes(instance.path, (dataset) => {
    // A PACS often leaves Number of Frames out of its search results.
    const before = frameSlider.value;
    instance.frames = number(dataset, "NumberOfFrames") || 1;
    setSlider(frameSlider, instance.frames);
    if (frameSlider.value !== before) showFrame();
  });
}

// Only one request runs at a time, for the sliders' latest position. Aborting at every move would
// show nothing until a drag ended, and a request for every move would pile up.
async function showFrame() {
  const series = open;
  const wanted = () => `${instanceSlider.value} ${frameSlider.value}`;
  setSlider(frameSlider);
  note({ instance: current().uid, frame: frameSlider.value > 1 ? frameSlider.value : "" });
  if (series.drawing) return;
  stage.ariaBusy = series.drawing = true;
  let drawn;
  while (drawn !== wanted()) {
    drawn = wanted();
    await draw(series);
    if (series.signal.aborted) return;
  }
  stage.ariaBusy = series.drawing = false;
}

async function draw({ signal, warnings: listingWarnings }) {
  try {
    const { view, warnings = [] } = await viewOf(current().path, frameSlider.value, signal);
    signal.throwIfAborted();
    stage.replaceChildren(...view);
    // The frames of a video are the player's to step through.
    frameSlider.parentElement.classList.toggle("unused", !stage.querySelector("img"));
    notices.replaceChildren(...warningNotices([...listingWarnings, ...warnings]));
  } catch (error) {
    if (signal.aborted) return;
    stage.replaceChildren();
    showFailure(notices, error, showFrame);
  }
}

async function viewOf(path, frame, signal) {
  const alt = `Instance ${instanceSlider.value}, frame ${frame}`;
  try {
    const { body, warnings } = await getPicture(`${path}/frames/${frame}/rendered`, PICTURE_SIDE, signal);
    return { view: [await picture(body, alt)], warnings };
  } catch (error) {
    if (!NO_PICTURE.includes(error.status)) throw error;
  }
  return { view: await documentOf(path, signal) };
}
