// The search form, and its pages of studies.

import { date, instanceCount, joined, patient, segment, text } from "./dataset.js";
import { byId, element, followArrows, notice, quiet, showFailure, warningNotices } from "./dom.js";
import { getDatasets, superseding } from "./service.js";

const PAGE = 25;
const RETRY_MS = 2_000;
const MORE = /additional results that can be requested/;

const list = byId("studies");
const notices = byId("search-notices");
const newSignal = superseding();
let shown = { keys: {}, offset: 0 };

byId("search").onsubmit = (event) => {
  event.preventDefault();
  search(keysOf(Object.fromEntries(new FormData(event.target))), 0);
};
for (const [id, step] of [["previous", -PAGE], ["next", PAGE]]) {
  byId(id).onclick = () => byId(id).ariaDisabled === "true" || search(shown.keys, shown.offset + step);
}
followArrows(list, "ArrowUp", "ArrowDown");
addEventListener("hashchange", markChosen);

function keysOf({ name, id, accession, modality, from, to }) {
  const words = name.trim().split(/[\s,]+/).join("*");
  const keys = {
    PatientName: !words || /[*?]/.test(name) ? words : `*${words}*`,
    PatientID: id.trim(),
    AccessionNumber: accession.trim(),
    ModalitiesInStudy: modality.trim().toUpperCase(),
    StudyDate: (from || to) && [from, to].map((day) => day.replaceAll("-", "")).join("-"),
  };
  return Object.fromEntries(Object.entries(keys).filter(([, value]) => value));
}

export async function search(keys = shown.keys, offset = shown.offset) {
  const signal = newSignal();
  const query = new URLSearchParams({ ...keys, limit: PAGE, offset });
  shown = { keys, offset };
  list.ariaBusy = true;
  if (!list.children.length && !notices.querySelector(".warning")) {
    notices.replaceChildren(notice("", "Searching…"));
  }
  try {
    showPage(await getDatasets(`/studies?${query}`, signal));
  } catch (error) {
    if (signal.aborted) return;
    list.replaceChildren();
    byId("pager").hidden = true;
    if (error.status === 503) {
      notices.replaceChildren(notice("warning", `${error.message} This page keeps trying.`));
      setTimeout(() => signal.aborted || search(), RETRY_MS);
    } else {
      showFailure(notices, error, () => search());
    }
  }
  list.ariaBusy = false;
}

function showPage({ datasets: studies, warnings }) {
  const { keys, offset } = shown;
  const more = warnings.some((warning) => MORE.test(warning));
  list.replaceChildren(...studies.map(row));
  list.scrollTop = 0;
  markChosen();
  notices.replaceChildren(...warningNotices(warnings.filter((warning) => !MORE.test(warning))));
  if (!studies.length) {
    const narrowed = offset || Object.keys(keys).length;
    notices.append(notice("", narrowed ? "No study matches." : "The archive has no studies to show."));
  }
  byId("pager").hidden = !more && !offset;
  byId("shown").textContent = studies.length ? `${offset + 1}–${offset + studies.length}` : "";
  // A button that is truly disabled would drop the keyboard's focus.
  byId("previous").ariaDisabled = !offset;
  byId("next").ariaDisabled = !more;
}

function row(study) {
  const about = joined(
    text(study, "ModalitiesInStudy"),
    text(study, "StudyDescription"),
    instanceCount(study, "NumberOfStudyRelatedInstances"),
  );
  const href = `#study=${segment(study, "StudyInstanceUID")}`;
  const name = element("strong", {}, patient(study));
  return element("li", {}, element("a", { href }, name, quiet(date(study)), quiet(about)));
}

function markChosen() {
  for (const link of list.querySelectorAll("a")) link.ariaCurrent = link.hash === location.hash;
}
