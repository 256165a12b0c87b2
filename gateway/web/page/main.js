// Starts the page, and asks for a token when the gateway wants one.

import { byId, notice } from "./dom.js";
import { watchHealth } from "./health.js";
import { search } from "./search.js";
import { access, SERVICE, setToken, token } from "./service.js";
import { openStudy } from "./study.js";

// The study is in the fragment, so that Back and bookmarks work and no server logs it.
const followAddress = () => openStudy(new URLSearchParams(location.hash.slice(1)).get("study"));

function browse() {
  byId("sign-in").hidden = true;
  byId("archive").hidden = false;
  byId("forget").hidden = !token;
  search();
  followAddress();
}

access.addEventListener("refused", ({ detail }) => {
  if (!byId("sign-in").hidden) return; // Requests that left together are refused together.
  byId("token-notices").replaceChildren(...(token ? [notice("error", detail)] : []));
  setToken("");
  byId("archive").hidden = byId("forget").hidden = true;
  byId("sign-in").hidden = false;
  byId("token").focus();
});

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  setToken(byId("token").value.trim());
  event.target.reset();
  browse();
};

byId("forget").onclick = () => {
  setToken("");
  location.replace(location.pathname); // A fresh page keeps nothing of what the token showed.
};

addEventListener("hashchange", followAddress);
byId("address").textContent = SERVICE;
watchHealth();
browse();
