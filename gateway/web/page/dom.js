// Builds elements. Strings only ever become text nodes, so no value can turn into markup.

export const byId = (id) => document.getElementById(id);

export function element(name, properties = {}, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children);
  return made;
}

export const quiet = (text) => element("span", { className: "quiet" }, text);

/** Returns a notice, whose `tone` is "", "warning" or "error". */
export const notice = (tone, ...children) =>
  element("p", { className: `notice ${tone}` }, ...children);

export const warningNotices = (texts) => texts.map((text) => notice("warning", text));

/** Show why a request failed, unless it was dropped for a newer one. */
export function showFailure(place, error, retry) {
  if (error.name === "AbortError") return;
  const again = element("button", { type: "button", onclick: retry }, "Try again");
  place.replaceChildren(notice("error", error.message, again));
}

/** Returns an image once it is decoded, so that it can replace another without flicker. */
export async function picture(blob, alt) {
  const image = element("img", { src: URL.createObjectURL(blob), alt });
  try {
    await image.decode();
  } finally {
    URL.revokeObjectURL(image.src);
  }
  return image;
}

/** Let the arrow keys, Home and End move between a list's links or buttons. */
export function followArrows(list, back, forth) {
  list.addEventListener("keydown", (event) => {
    const stops = [...list.querySelectorAll("a, button")];
    const at = stops.indexOf(event.target);
    const to = { [back]: at - 1, [forth]: at + 1, Home: 0, End: stops.length - 1 }[event.key];
    if (stops[to] && !event.altKey && !event.metaKey) {
      event.preventDefault();
      stops[to].focus();
    }
  });
}
