// Runs inside OHIF, and adds what it lacks: the archive's warnings, a download, and the session.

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
    const { warnings } = await getDatasets(`/studies?${new URLSearchParams({ StudyInstanceUID: uids })}`, signal);
    bar.prepend(...warnings.map(warning));
  } catch (error) {
    if (!signal.aborted) bar.prepend(warning(error.message));
  }
}

const warning = (text) => element("p", { role: "alert" }, text);

// The study list drops the last slash of its address, on which the icons' relative URLs depend.
for (const icon of document.querySelectorAll("link[rel*=icon]")) icon.setAttribute("href", icon.href);
document.body.append(bar);
followAddress();
setInterval(followAddress, FOLLOW_MS);
// A new load takes the images off the screen, and gets the page that says what happened.
watchSession((session) => session.name === null && location.reload());
