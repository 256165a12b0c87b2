// Runs inside OHIF, and adds what it lacks: the archive's warnings, a download, and the session.

import { text } from "./dataset.js";
import { element } from "./dom.js";
import { downloadLink, getDatasets, ROOT, superseding } from "./service.js";
import { watchSession } from "./session.js";

const FOLLOW_MS = 500;

const bar = element("aside", { id: "gateway-bar", ariaLabel: "Archive" });
const newSignal = superseding();
let shown = null;

// OHIF changes its address without an event.
function followAddress() {
  const listed = new URLSearchParams(location.search).getAll("StudyInstanceUIDs").join();
  if (listed === shown) return;
  shown = listed;
  showStudies(listed.split(",").filter(Boolean));
}

async function showStudies(uids) {
  const signal = newSignal();
  bar.replaceChildren();
  if (!uids.length) return;
  const zips = uids.map((uid, index) => {
    const textContent = uids.length > 1 ? `ZIP of study ${index + 1}` : "Download ZIP";
    return downloadLink(`/studies/${encodeURIComponent(uid)}`, "application/zip", { textContent });
  });
  const place = new URLSearchParams({ study: uids[0], ...(uids.length > 1 && { studies: uids }) });
  bar.append(...zips, element("a", { href: `${ROOT}#${place}` }, "Details"));
  try {
    const query = new URLSearchParams({ StudyInstanceUID: uids });
    const { datasets, warnings } = await getDatasets(`/studies?${query}`, signal);
    bar.prepend(...[...warnings, ...leftOut(datasets)].map(warning));
  } catch (error) {
    if (!signal.aborted) bar.prepend(warning(error.message));
  }
}

/** Returns the words for what this mode doesn't show. Only one mode shows slides, and only those. */
function leftOut(studies) {
  const showsSlides = location.href.startsWith(`${ROOT}ohif/microscopy`);
  const modalities = studies.flatMap((study) => text(study, "ModalitiesInStudy").split(", "));
  const hidden = new Set(modalities.filter((name) => name && (name === "SM") !== showsSlides));
  return hidden.size ? [`This view leaves out ${[...hidden].join(", ")}. See Details.`] : [];
}

const warning = (words) => element("p", { role: "alert" }, words);

// The study list drops the last slash of its address, on which the icons' relative URLs depend.
for (const icon of document.querySelectorAll("link[rel*=icon]")) icon.setAttribute("href", icon.href);
document.body.append(bar);
followAddress();
setInterval(followAddress, FOLLOW_MS);
// A new load takes the images off the screen, and gets the page that says what happened.
watchSession((session) => session.name === null && location.reload());
