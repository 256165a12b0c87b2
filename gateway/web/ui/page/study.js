// One study: whose it is, what can be done with it, and its series with their thumbnails.

import { date, instanceCount, joined, labelled, patient, sortedBy, text } from "./dataset.js";
import { byId, element, followArrows, notice, picture, quiet, showFailure, warningNotices } from "./dom.js";
import { go, note, place } from "./place.js";
import { closeSeries, followInstance, openSeries } from "./series.js";
import { events, getDatasets, getPicture, superseding, urlOf } from "./service.js";
import { resumeSharing } from "./share.js";

const THUMBNAIL_SIDE = 128;
const ZIP = "application/zip";

const list = byId("series");
const notices = byId("study-notices");
const newSignal = superseding();
let shown = {};

const studyPath = () => `/studies/${encodeURIComponent(shown.study)}`;
const seriesPath = (uid) => `${studyPath()}/series/${encodeURIComponent(uid)}`;

followArrows(list, "ArrowLeft", "ArrowRight");
byId("viewer").hidden = !document.querySelector("meta[name=viewer]").content;

/** Shows the study, series and instance that the address names. */
export function followStudy() {
  if (place.study === shown.study) return followSeries();
  openStudy();
  if (!place.study) return;
  byId("patient").focus({ preventScroll: true });
  byId("study").scrollIntoView({ block: "nearest" });
}

async function openStudy() {
  const signal = newSignal();
  const uid = place.study;
  shown = { study: uid };
  closeSeries();
  for (const part of [list, notices, byId("summary")]) part.replaceChildren();
  byId("actions").hidden = true;
  byId("study").hidden = !uid;
  byId("no-study").hidden = Boolean(uid);
  if (!uid) return;
  byId("patient").textContent = "Loading…";
  try {
    const [studies, series] = await Promise.all([
      getDatasets(`/studies?${new URLSearchParams({ StudyInstanceUID: uid })}`, signal),
      getDatasets(`${studyPath()}/series`, signal),
    ]);
    signal.throwIfAborted();
    const warnings = [...new Set([...studies.warnings, ...series.warnings])];
    if (!studies.datasets.length) throw new Error(["This study wasn't found.", ...warnings].join(" "));
    showHeading(studies.datasets[0]);
    notices.append(...warningNotices(warnings));
    list.append(...sortedBy(series.datasets, "SeriesNumber").map((one) => card(one, signal)));
    followSeries();
    resumeSharing();
  } catch (error) {
    if (signal.aborted) return;
    byId("patient").textContent = "This study can't be shown";
    showFailure(notices, error, openStudy);
  }
}

function followSeries() {
  const buttons = [...list.querySelectorAll("button")];
  if (!buttons.length) return;
  const named = buttons.find((button) => button.value === place.series);
  if (place.series && !named) {
    notices.append(notice("warning", "The series in the address wasn't found, so the first is shown."));
  }
  const chosen = named ?? buttons[0];
  if (!named) note({ series: chosen.value, instance: "", frame: "" });
  if (chosen.value === shown.series) return followInstance();
  shown.series = chosen.value;
  for (const button of buttons) button.ariaCurrent = button === chosen;
  byId("series-zip").href = urlOf(seriesPath(chosen.value), ZIP);
  byId("series-zip").hidden = false;
  openSeries(seriesPath(chosen.value));
}

function showHeading(study) {
  byId("patient").textContent = patient(study);
  byId("summary").textContent = joined(
    labelled(study, "ID", "PatientID"),
    date(study),
    text(study, "StudyDescription"),
    labelled(study, "Accession", "AccessionNumber"),
  );
  // The launch chooses the viewer's mode, as it does for a record system.
  const launch = new URLSearchParams({ requestType: "STUDY", studyUID: shown.study });
  byId("viewer").href = `IHEInvokeImageDisplay?${launch}`;
  byId("study-zip").href = urlOf(studyPath(), ZIP);
  byId("series-zip").hidden = true;
  byId("actions").hidden = false;
}

function card(series, signal) {
  const uid = text(series, "SeriesInstanceUID");
  const modality = text(series, "Modality");
  const description = text(series, "SeriesDescription");
  const thumbnail = element("span", { className: "thumbnail", ariaHidden: true }, modality);
  const button = element(
    "button",
    { type: "button", title: description, value: uid },
    thumbnail,
    element("strong", {}, joined(`Series ${text(series, "SeriesNumber")}`.trim(), modality)),
    quiet(description),
    quiet(instanceCount(series, "NumberOfSeriesRelatedInstances")),
  );
  button.onclick = () => uid === shown.series || go({ series: uid, instance: "", frame: "" });
  fillOnceSeen(thumbnail, seriesPath(uid), signal);
  return element("li", {}, button);
}

// Each thumbnail may cost a PACS a retrieve, so those out of sight wait.
function fillOnceSeen(thumbnail, path, signal) {
  const observer = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    fill(thumbnail, path, signal, 1);
  });
  observer.observe(thumbnail);
  signal.addEventListener("abort", () => observer.disconnect());
}

/** On a failure the card keeps showing the modality, until some other retrieve has worked. */
async function fill(thumbnail, path, signal, retries) {
  try {
    const { body } = await getPicture(`${path}/thumbnail`, THUMBNAIL_SIDE, signal);
    thumbnail.replaceChildren(await picture(body, ""));
  } catch (error) {
    if (!retries || !(error.status === 0 || error.status >= 500)) return;
    const retry = ({ detail: fault }) => {
      if (fault) return;
      events.removeEventListener("retrieve", retry);
      fill(thumbnail, path, signal, retries - 1);
    };
    events.addEventListener("retrieve", retry, { signal });
  }
}
