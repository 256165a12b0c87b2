// The browser's session. Its cookie does all the reading. Only making a link takes a token.

import { call, events, ROOT } from "./service.js";

const CHECK_SECONDS = 60;
// Gateways behind one proxy share an origin, and must not share a token.
const TOKEN_KEY = `token ${ROOT}`;

let report, timer;

/** Calls `changed` with the session now, in time to renew it, and when a request is refused. */
export function watchSession(changed) {
  report = changed;
  events.addEventListener("refused", check);
  check();
}

async function check() {
  let seconds = 3;
  try {
    const session = await call("GET", "session");
    seconds = Math.min(session.renew_in ?? CHECK_SECONDS, CHECK_SECONDS);
    report(session);
  } catch {
    report({ offers: {} }); // Nothing is known. Each request that fails will say why.
  }
  clearTimeout(timer);
  timer = setTimeout(check, seconds * 1000);
}

export async function signIn(token) {
  const { via } = await call("POST", "session", { token });
  if ((await call("GET", "session")).name === null) {
    throw new Error("The token is right, but the browser didn't keep the sign-in. Allow cookies, and use the gateway's public address.");
  }
  keepToken(via === "link" ? "" : token);
  await check();
}

export async function signOut() {
  keepToken("");
  const { next } = await call("DELETE", "session");
  location.replace(next ?? ROOT); // A fresh page keeps nothing of what was shown.
}

export const keptToken = () => withStorage((storage) => storage.getItem(TOKEN_KEY)) ?? "";

export const keepToken = (token) =>
  withStorage((storage) => (token ? storage.setItem(TOKEN_KEY, token) : storage.removeItem(TOKEN_KEY)));

function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null; // A browser may forbid storage. Sharing then asks for the token.
  }
}

/** Returns the address of the login page, which leads back to where the user is. */
export const loginAddress = (parameters = {}) =>
  `${ROOT}login?${new URLSearchParams({ return: location.hash, ...parameters })}`;
