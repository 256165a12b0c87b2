// The search form, and its pages of studies.

import { studyLacksFiles, tellsOfDamage } from "./damage.js";
import { date, instanceCount, joined, labelled, patient, PATIENT_FIELDS, patientKey, text } from "./dataset.js";
import { byId, element, followArrows, missingMark, notice, quiet, showFailure, warningNotices } from "./dom.js";
import { addressWith, go, place } from "./place.js";
import { getDatasets, superseding } from "./service.js";

const PAGE = 25;
const FIELDS = ["name", "id", "accession", "modality", "from", "to"];

const form = byId("search");
const list = byId("studies");
const notices = byId("search-notices");
const newSignal = superseding();
let searched = null;

const page = () => Math.max(parseInt(place.page, 10) || 1, 1);

form.onsubmit = (event) => {
  event.preventDefault();
  searched = null; // The same words may find something new.
  go({ ...Object.fromEntries(new FormData(form)), studies: "", page: "" });
};
for (const [id, step] of [["previous", -1], ["next", 1]]) {
  byId(id).onclick = () => byId(id).ariaDisabled === "true" || go({ page: page() + step });
}
followArrows(list, "ArrowUp", "ArrowDown");

/** Shows the search that the address names. */
export function followSearch() {
  const wanted = JSON.stringify([...FIELDS, "studies"].map((field) => place[field] ?? "")) + page();
  if (wanted === searched) return markChosen();
  searched = wanted;
  for (const field of FIELDS) form.elements[field].value = place[field] ?? "";
  search();
}

/** Returns the patterns that a typed name may match. DICOM has the family name first. */
function patternsOf(name) {
  const words = name.split(/[\s,]+/).filter(Boolean);
  if (!words.length) return [""];
  const orders = /[,^]/.test(name) ? [words] : [words, [words.at(-1), ...words.slice(0, -1)]];
  const pattern = (order) => (/[*?]/.test(name) ? order.join("*") : `*${order.join("*")}*`);
  return [...new Set(orders.map(pattern))];
}

async function find({ name = "", id = "", accession = "", modality = "", from = "", to = "", studies }, signal) {
  const ask = (PatientName, offset, limit) => {
    const keys = {
      PatientName,
      PatientID: id.trim(),
      AccessionNumber: accession.trim(),
      ModalitiesInStudy: modality.trim().toUpperCase(),
      StudyDate: (from || to) && [from, to].map((day) => day.replaceAll("-", "")).join("-"),
      StudyInstanceUID: studies,
      includefield: PATIENT_FIELDS,
    };
    const given = Object.entries(keys).filter(([, value]) => value);
    return getDatasets(`/studies?${new URLSearchParams([...given, ["limit", limit], ["offset", offset]])}`, signal);
  };
  const patterns = patternsOf(name);
  const offset = (page() - 1) * PAGE;
  // A page of two searches can only be cut from all that comes before its end.
  const skip = patterns.length > 1 ? offset : 0;
  const answers = await Promise.all(patterns.map((pattern) => ask(pattern, offset - skip, skip + PAGE + 1)));
  const found = answers.flatMap(({ datasets }) => datasets);
  const all = patterns.length > 1 ? newestFirst(found) : found;
  const warnings = [...new Set(answers.flatMap((answer) => answer.warnings))];
  return {
    studies: all.slice(skip, skip + PAGE),
    offset,
    more: all.length > skip + PAGE,
    warnings,
    damaged: answers.some(({ codes }) => tellsOfDamage(codes)),
  };
}

/** Returns each row once, in the gateway's order. */
function newestFirst(studies) {
  const when = (study) => text(study, "StudyDate") + text(study, "StudyTime");
  const compare = (a, b) => (a < b ? -1 : Number(a > b));
  const byUid = new Map(studies.map((study) => [`${text(study, "StudyInstanceUID")} ${patientKey(study)}`, study]));
  const sorted = [...byUid].sort(([a, one], [b, other]) => compare(when(other), when(one)) || compare(a, b));
  return sorted.map(([, study]) => study);
}

async function search() {
  const signal = newSignal();
  list.ariaBusy = true;
  if (!list.children.length && !notices.querySelector(".warning, .error")) {
    notices.replaceChildren(notice("", "Searching…"));
  }
  try {
    const found = await find(place, signal);
    showPage(found);
    if (found.damaged) markDamaged(signal);
  } catch (error) {
    if (signal.aborted) return;
    list.replaceChildren();
    byId("pager").hidden = true;
    showFailure(notices, error, search);
  }
  list.ariaBusy = false;
}

function showPage({ studies, offset, more, warnings }) {
  list.replaceChildren(...studies.map(row));
  list.scrollTop = 0;
  markChosen();
  notices.replaceChildren(...warningNotices(warnings));
  if (!studies.length) {
    const narrowed = offset || FIELDS.some((field) => place[field]);
    notices.append(notice("", narrowed ? "No study matches." : "The archive has no studies to show."));
  }
  byId("pager").hidden = !more && !offset;
  byId("shown").textContent = studies.length ? `${offset + 1}–${offset + studies.length}` : "";
  // A button that is truly disabled would drop the keyboard's focus.
  byId("previous").ariaDisabled = !offset;
  byId("next").ariaDisabled = !more;
}

function row(study) {
  const numbers = joined(labelled(study, "ID", "PatientID"), labelled(study, "Accession", "AccessionNumber"));
  const about = joined(
    text(study, "ModalitiesInStudy"),
    text(study, "StudyDescription"),
    instanceCount(study, "NumberOfStudyRelatedInstances"),
  );
  const uid = text(study, "StudyInstanceUID");
  const href = addressWith({ study: uid, patient: patientKey(study), series: "", instance: "", frame: "" });
  const name = element("strong", {}, patient(study));
  const link = element("a", { href }, name, quiet(date(study)), quiet(numbers), quiet(about));
  Object.assign(link.dataset, { study: uid, patient: patientKey(study) });
  return element("li", {}, link);
}

function markChosen() {
  const links = [...list.querySelectorAll("a")];
  const ofStudy = links.filter((link) => link.dataset.study === place.study);
  const chosen = ofStudy.filter((link) => !place.patient || link.dataset.patient === place.patient);
  for (const link of links) link.ariaCurrent = chosen.length === 1 && link === chosen[0];
}

async function markDamaged(signal) {
  for (const link of list.querySelectorAll("a")) {
    if (await studyLacksFiles(link.dataset.study, signal)) link.append(missingMark());
  }
}
