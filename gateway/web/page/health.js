// The archive's health, from /readyz.

import { counted, joined } from "./dataset.js";
import { byId } from "./dom.js";

const PAUSE_MS = { good: 10_000, warning: 2_000, error: 2_000 };

export async function watchHealth() {
  const { tone, summary, problem = "" } = await check();
  byId("health").className = tone;
  say(byId("health"), summary);
  say(byId("archive-problem"), problem);
  byId("archive-problem").hidden = !problem;
  if (tone) setTimeout(watchHealth, PAUSE_MS[tone]);
}

// A screen reader would read the same words out again each time that they were set.
function say(place, words) {
  if (place.textContent !== words) place.textContent = words;
}

async function check() {
  try {
    const response = await fetch("readyz", { signal: AbortSignal.timeout(10_000) });
    // /readyz may be missing here: server.ops_port moves it, and a proxy may hide it.
    if ([401, 403, 404].includes(response.status)) {
      return { tone: "", summary: "Health isn't reported at this address" };
    }
    return described(await response.json());
  } catch {
    return { tone: "error", summary: "The gateway doesn't answer" };
  }
}

function described({ ready, archive, problem, figures }) {
  const name = archive === "pacs" ? "PACS" : "Folder";
  if (problem) {
    return { tone: "warning", summary: `${name} ${ready ? "failing" : "not ready"}`, problem };
  }
  const summary = joined(
    `${name} ready`,
    figures.index_studies && counted(figures.index_studies, "study", "studies"),
    figures.index_instances && counted(figures.index_instances, "instance"),
    figures.index_skipped_files && `${counted(figures.index_skipped_files, "file")} skipped`,
    figures.cache_instances && `${counted(figures.cache_instances, "instance")} cached`,
  );
  return { tone: "good", summary };
}
