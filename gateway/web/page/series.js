// One series: sliders through its instances and their frames, and the picture that they choose.

import { clearAttributes, showAttributes } from "./attributes.js";
import { number, segment, sortedBy } from "./dataset.js";
import { byId, element, picture, showFailure, warningNotices } from "./dom.js";
import { getDatasets, getPicture, superseding } from "./service.js";

const PICTURE_SIDE = 768;
const NO_PICTURE = [404, 406];

const stage = byId("stage");
const notices = byId("frame-notices");
const instanceSlider = byId("instance-slider");
const frameSlider = byId("frame-slider");
const newSignal = superseding();
let open = null;

instanceSlider.oninput = showInstance;
frameSlider.oninput = showFrame;

export function closeSeries() {
  newSignal();
  open = null;
  clearAttributes();
  notices.replaceChildren();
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
    const { datasets, warnings } = await getDatasets(`${path}/instances`, signal);
    if (!datasets.length) throw new Error("The archive lists no instances in this series.");
    const instances = sortedBy(datasets, "InstanceNumber").map((found) => ({
      path: `${path}/instances/${segment(found, "SOPInstanceUID")}`,
      frames: number(found, "NumberOfFrames") || 1,
    }));
    open = { instances, warnings, signal, drawing: false };
    setSlider(instanceSlider, instances.length, 1);
    showInstance();
  } catch (error) {
    if (signal.aborted) return;
    stage.replaceChildren();
    showFailure(notices, error, () => openSeries(path));
  }
}

function setSlider(slider, max = slider.max, value = slider.value) {
  Object.assign(slider, { max, value });
  slider.nextElementSibling.textContent = `${slider.value} / ${max}`;
  slider.parentElement.hidden = Number(max) < 2;
}

function showInstance() {
  const instance = open.instances[instanceSlider.value - 1];
  setSlider(instanceSlider);
  setSlider(frameSlider, instance.frames, 1);
  showFrame();
  showAttributes(instance.path, (dataset) => {
    // A PACS often leaves Number of Frames out of its search results.
    instance.frames = number(dataset, "NumberOfFrames") || 1;
    setSlider(frameSlider, instance.frames);
  });
}

// Only one request runs at a time, for the sliders' latest position. Aborting at every move would
// show nothing until a drag ended, and a request for every move would pile up.
async function showFrame() {
  const series = open;
  const wanted = () => `${series.instances[instanceSlider.value - 1].path}/frames/${frameSlider.value}`;
  setSlider(frameSlider);
  if (series.drawing) return;
  stage.ariaBusy = series.drawing = true;
  let drawn;
  while (drawn !== wanted()) {
    drawn = wanted();
    await draw(drawn, series);
    if (series.signal.aborted) return;
  }
  stage.ariaBusy = series.drawing = false;
}

async function draw(path, { signal, warnings: listingWarnings }) {
  const alt = `Instance ${instanceSlider.value}, frame ${frameSlider.value}`;
  try {
    const { body, warnings } = await getPicture(`${path}/rendered`, PICTURE_SIDE, signal);
    const image = await picture(body, alt);
    signal.throwIfAborted();
    stage.replaceChildren(image);
    notices.replaceChildren(...warningNotices([...listingWarnings, ...warnings]));
  } catch (error) {
    if (signal.aborted) return;
    if (NO_PICTURE.includes(error.status)) {
      stage.replaceChildren(element("p", {}, error.message));
      notices.replaceChildren(...warningNotices(listingWarnings));
    } else {
      stage.replaceChildren();
      showFailure(notices, error, showInstance);
    }
  }
}
