// The dialog that makes a link to the open study.

import { byId, notice } from "./dom.js";
import { note, place } from "./place.js";
import { call } from "./service.js";
import { keepToken, keptToken, loginAddress } from "./session.js";

const REFUSALS = {
  401: "The token is wrong, or has expired.",
  403: "You may not share this study. Ask the administrator for that right.",
};

const dialog = byId("share-dialog");
const form = byId("share-form");
const notices = byId("share-notices");
let signsInByOidc = false;
let study = "";

/** Shows the Share button to those who might have the right. */
export function offerSharing({ offers, via }) {
  byId("share").hidden = !offers.links || via === "link";
  signsInByOidc = offers.oidc;
}

/** Opens the dialog again, if the user left it only for the login page. */
export function resumeSharing() {
  if (!place.share) return;
  note({ share: "" });
  if (!byId("share").hidden) openDialog();
}

function openDialog() {
  study = place.study;
  form.reset();
  notices.replaceChildren();
  byId("shared-study").textContent = `${byId("patient").textContent} · ${byId("summary").textContent}`;
  form.hidden = false;
  byId("share-result").hidden = true;
  askForToken(!keptToken());
  dialog.showModal();
}

function askForToken(asks) {
  byId("share-proof").hidden = form.elements.token.disabled = !asks;
  byId("share-login").hidden = !signsInByOidc;
  byId("share-login").href = loginAddress({ share: true, return: `${location.hash}&share=1` });
}

form.onsubmit = async (event) => {
  event.preventDefault();
  const { name, lifetime, token: typed } = Object.fromEntries(new FormData(form));
  const token = typed?.trim() ?? keptToken();
  const wanted = { studies: [study], expires_in: lifetime || null, name: name.trim() || null };
  try {
    const link = await call("POST", "links", wanted, token);
    keepToken(token);
    showLink(link);
  } catch (error) {
    const refusal = REFUSALS[error.status];
    if (refusal) askForToken(true);
    notices.replaceChildren(notice("error", refusal ?? error.message));
  }
};

function showLink({ id, url, expires }) {
  const until = new Date(expires).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
  notices.replaceChildren();
  form.hidden = true;
  byId("share-result").hidden = false;
  byId("link").value = url;
  byId("link-terms").textContent = `It works until ${until}. To withdraw it sooner, give the administrator its ID: ${id}`;
  byId("link").select();
}

byId("copy").onclick = async () => {
  byId("link").select();
  try {
    await navigator.clipboard.writeText(byId("link").value);
    notices.replaceChildren(notice("", "The link is copied."));
  } catch {
    notices.replaceChildren(notice("", "The link is selected. Press Ctrl+C to copy it."));
  }
};

byId("share").onclick = openDialog;
byId("share-close").onclick = () => dialog.close();
dialog.onclose = () => (byId("link").value = "");
