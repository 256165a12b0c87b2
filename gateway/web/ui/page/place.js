// Where the user is: the search, its page, and the study, series, instance and frame.
// It is all in the fragment, so that Back, reloads and bookmarks work, and no server logs it.

// Browsers drop or refuse changes of the address that come much faster.
const PAUSE_MS = 350;

const read = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const followers = [];
let pause = null;

export let place = read();

addEventListener("popstate", () => {
  place = read();
  tellFollowers();
});

/** Calls `follower` whenever the user goes elsewhere. It must see for itself what has changed. */
export const follow = (follower) => followers.push(follower);

export const tellFollowers = () => followers.forEach((follower) => follower());

/** Returns the fragment of this place with some changes. Empty values are left out. */
export const addressWith = (changes) =>
  `#${new URLSearchParams(Object.entries({ ...place, ...changes }).filter(([, value]) => value))}`;

/** Goes elsewhere, as a step that Back undoes. */
export function go(changes) {
  write();
  if (addressWith(changes) !== addressWith({})) history.pushState(null, "", addressWith(changes));
  place = read();
  tellFollowers();
}

/** Records a small move that has been made, such as to the next slice. */
export function note(changes) {
  place = { ...place, ...changes };
  if (pause === null) writeAndPause();
}

function writeAndPause() {
  pause = write() ? setTimeout(writeAndPause, PAUSE_MS) : null;
}

function write() {
  const differs = addressWith({}) !== (location.hash || "#");
  if (differs) history.replaceState(null, "", addressWith({}));
  return differs;
}
