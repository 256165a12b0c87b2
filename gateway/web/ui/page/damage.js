// Finds which studies and series lack files. A search tells only that some of its matches do.

import { text } from "./dataset.js";
import { getCodes, seriesPath } from "./service.js";

export const tellsOfDamage = (codes) => codes.includes("damaged-files");

// A mark only adds to the warning that is already shown, so a failure needs no words.
const isDamaged = (path, signal) => getCodes(path, signal).then(tellsOfDamage, () => false);

export const studyLacksFiles = (uid, signal) =>
  isDamaged(`/studies?${new URLSearchParams({ StudyInstanceUID: uid })}`, signal);

export const seriesLacksFiles = (study, series, signal) =>
  isDamaged(`${seriesPath(study, text(series, "SeriesInstanceUID"))}/metadata`, signal);
