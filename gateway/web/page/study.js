// One study: whose it is, its ZIP, and its series with their thumbnails.

import { date, instanceCount, joined, patient, segment, sortedBy, text } from "./dataset.js";
import { byId, element, followArrows, picture, quiet, showFailure, warningNotices } from "./dom.js";
import { closeSeries, openSeries } from "./series.js";
import { downloadLink, getDatasets, getPicture, superseding } from "./service.js";

const THUMBNAIL_SIDE = 128;

const list = byId("series");
const notices = byId("study-notices");
const newSignal = superseding();

followArrows(list, "ArrowLeft", "ArrowRight");

/** Opens a study, or with no UID, closes the one that is open. */
export async function openStudy(uid) {
  const signal = newSignal();
  closeSeries();
  for (const place of [list, notices, byId("summary"), byId("zip")]) place.replaceChildren();
  byId("study").hidden = !uid;
  byId("no-study").hidden = Boolean(uid);
  if (!uid) return;
  byId("patient").textContent = "Loading…";
  byId("patient").focus({ preventScroll: true });
  byId("study").scrollIntoView({ block: "nearest" });
  const path = `/studies/${encodeURIComponent(uid)}`;
  try {
    const [studies, series] = await Promise.all([
      getDatasets(`/studies?${new URLSearchParams({ StudyInstanceUID: uid })}`, signal),
      getDatasets(`${path}/series`, signal),
    ]);
    signal.throwIfAborted();
    if (!studies.datasets.length) throw new Error("The archive has no study with this UID.");
    showHeading(studies.datasets[0], path);
    notices.append(...warningNotices([...new Set([...studies.warnings, ...series.warnings])]));
    list.append(...sortedBy(series.datasets, "SeriesNumber").map((one) => card(one, path, signal)));
    list.querySelector("button")?.click();
  } catch (error) {
    if (signal.aborted) return;
    byId("patient").textContent = "This study can't be shown";
    showFailure(notices, error, () => openStudy(uid));
  }
}

function showHeading(study, path) {
  const labelled = (label, keyword) => text(study, keyword) && `${label} ${text(study, keyword)}`;
  byId("patient").textContent = patient(study);
  byId("summary").textContent = joined(
    labelled("ID", "PatientID"),
    date(study),
    text(study, "StudyDescription"),
    labelled("Accession", "AccessionNumber"),
  );
  const look = { className: "button primary", textContent: "Download ZIP" };
  byId("zip").append(downloadLink(path, "application/zip", look));
}

function card(series, studyPath, signal) {
  const path = `${studyPath}/series/${segment(series, "SeriesInstanceUID")}`;
  const modality = text(series, "Modality");
  const description = text(series, "SeriesDescription");
  const thumbnail = element("span", { className: "thumbnail", ariaHidden: true }, modality);
  const button = element(
    "button",
    { type: "button", title: description },
    thumbnail,
    element("strong", {}, joined(`Series ${text(series, "SeriesNumber")}`.trim(), modality)),
    quiet(description),
    quiet(instanceCount(series, "NumberOfSeriesRelatedInstances")),
  );
  button.onclick = () => {
    for (const other of list.querySelectorAll("button")) other.ariaCurrent = other === button;
    openSeries(path);
  };
  fillOnceSeen(thumbnail, path, signal);
  return element("li", {}, button);
}

// Each thumbnail may cost a PACS a retrieve, so those out of sight wait.
function fillOnceSeen(thumbnail, path, signal) {
  const observer = new IntersectionObserver(async (entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    try {
      const { body } = await getPicture(`${path}/thumbnail`, THUMBNAIL_SIDE, signal);
      thumbnail.replaceChildren(await picture(body, ""));
    } catch (error) {
      thumbnail.title = error.message; // The card keeps showing the modality instead.
    }
  });
  observer.observe(thumbnail);
  signal.addEventListener("abort", () => observer.disconnect());
}
