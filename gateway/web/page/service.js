// Requests to the gateway. Callers give paths below the service, never URLs, so the token
// can reach no origin but the page's own.

import { element } from "./dom.js";

const relative = document.querySelector("meta[name=service]").content;
export const SERVICE = new URL(relative, location.href).href.replace(/\/$/, "");

// Gateways behind one proxy share an origin, and must not share a token.
const TOKEN_KEY = `token ${SERVICE}`;

/** Fires "refused" on a 401, with the reason as its `detail`. */
export const access = new EventTarget();

export let token = withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";

export function setToken(value) {
  token = value;
  withStorage((storage) => (value ? storage.setItem(TOKEN_KEY, value) : storage.removeItem(TOKEN_KEY)));
}

function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // A browser may forbid storage. The token then lasts until a reload.
  }
}

class Problem extends Error {
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }
}

/** Returns a function that aborts the signal that it last gave, and gives a new one. */
export function superseding() {
  let controller;
  return () => {
    controller?.abort();
    controller = new AbortController();
    return controller.signal;
  };
}

async function get(path, accept, signal) {
  const headers = { Accept: accept, ...(token && { Authorization: `Bearer ${token}` }) };
  let response, body;
  try {
    response = await fetch(SERVICE + path, { headers, signal });
    body = await response.blob();
  } catch {
    signal.throwIfAborted();
    throw new Problem(response ? "The answer broke off." : "The gateway doesn't answer.");
  }
  const detail = response.ok ? "" : await detailOf(response, body);
  signal.throwIfAborted();
  if (response.status === 401) access.dispatchEvent(new CustomEvent("refused", { detail }));
  if (detail) throw new Problem(detail, response.status);
  const warnings = (response.headers.get("Warning") ?? "").split(/(?:^|, )299 \S+: /);
  return { body, warnings: warnings.filter(Boolean) };
}

async function detailOf(response, body) {
  const plain = `The server answered ${response.status} ${response.statusText}`.trim() + ".";
  try {
    return JSON.parse(await body.text()).detail || plain;
  } catch {
    return plain; // The body is not ours, such as a proxy's error page.
  }
}

export async function getDatasets(path, signal) {
  const { body, warnings } = await get(path, "application/dicom+json", signal);
  const text = await body.text();
  signal.throwIfAborted();
  return { datasets: text ? JSON.parse(text) : [], warnings };
}

export const getPicture = (path, side, signal) =>
  get(`${path}?viewport=${side},${side}`, "image/jpeg", signal);

/** Returns a download link. It opens a tab, so that a refusal doesn't replace the page. */
export function downloadLink(path, accept, properties) {
  const href = `${SERVICE}${path}?accept=${accept}`;
  const link = element("a", { ...properties, href, target: "_blank" });
  link.onclick = link.onauxclick = (event) => {
    if (token && event.button < 2) {
      event.preventDefault();
      postToken(href);
    }
  };
  return link;
}

// A link can't carry a header, and a token in a URL would end up in logs and in history.
function postToken(action) {
  const field = element("input", { type: "hidden", name: "access_token", value: token });
  const form = element("form", { method: "post", action, target: "_blank", hidden: true }, field);
  document.body.append(form);
  form.submit();
  form.remove();
}
