// Opens a link, ends an OIDC login, or takes a pasted token, as the body's `data-task` says.

const ROOT = new URL("..", import.meta.url).href;

function tell({ heading = "That didn't work", detail = "Try again in a moment." }) {
  document.title = document.querySelector("h1").textContent = heading;
  document.querySelector("#detail").textContent = detail;
}

/** Returns the answer's JSON, or shows what went wrong and returns null. */
async function post(path, body) {
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch(ROOT + path, { method: "POST", headers, body: JSON.stringify(body) });
    const answer = await response.json();
    if (response.ok) return answer;
    tell(answer);
  } catch {
    tell({ heading: "The server doesn't answer", detail: "Try again in a moment." });
  }
  return null;
}

/** Leaves a bearer token where the gateway's page finds it, which needs one to make links. */
function keepToken(token) {
  try {
    sessionStorage.setItem(`token ${ROOT}`, token);
  } catch {
    // A browser may forbid storage. The cookie still reads.
  }
}

/** Takes the secret out of the address bar and the tab's history. */
const hideSecret = () => history.replaceState(null, "", location.pathname);

const tasks = {
  async link() {
    // A second link that is opened in this tab changes only the fragment, and loads no page.
    addEventListener("hashchange", tasks.link);
    const link = location.hash.slice(1);
    hideSecret();
    const session = await post("session", { link });
    if (session) location.replace(ROOT + session.open);
  },

  async callback() {
    const parameters = Object.fromEntries(new URLSearchParams(location.search));
    hideSecret();
    const done = await post("login", parameters);
    if (done?.token) keepToken(done.token);
    if (done) location.replace(ROOT + done.open);
    else document.querySelector("#login").href = `${ROOT}login`;
  },

  token() {
    const form = document.querySelector("form");
    form.hidden = false;
    form.onsubmit = async (event) => {
      event.preventDefault();
      const token = form.querySelector("input").value.trim();
      const session = await post("session", { token });
      if (!session) return;
      if (session.via !== "link") keepToken(token);
      // A reload would repeat that another site sent the user here.
      if (location.hash) location.reload();
      else location.replace(location.href);
    };
  },
};

tasks[document.body.dataset.task]?.();
