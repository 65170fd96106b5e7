// Builds and updates the page's elements.
// Anything from a user or a server goes into the page as text, never as markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

export function button(text, onclick, ariaLabel = null) {
  return make("button", { type: "button", onclick, ariaLabel }, text);
}

/** Lays an element over its span of a recording that is `seconds` long, and returns it. */
export function placed(element, [start, end], seconds) {
  Object.assign(element.style, { left: `${(100 * start) / seconds}%`, width: `${(100 * (end - start)) / seconds}%` });
  return element;
}

/** Sets the text only if it differs, since a screen reader announces each change. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Shows or hides the element with this id, and returns `isShown`. */
export function show(id, isShown) {
  $(id).hidden = !isShown;
  return isShown;
}

const drawnFrom = new WeakMap();

/**
 * Refills an element from `draw()`, but only if one of the values in `causes` has changed.
 *
 * Leaving the children alone otherwise keeps the focus where it is.
 */
export function redraw(element, causes, draw) {
  const earlier = drawnFrom.get(element);
  if (earlier?.length === causes.length && earlier.every((cause, n) => cause === causes[n])) return;
  drawnFrom.set(element, causes);
  const children = draw();
  if (children) element.replaceChildren(...children);
}

/** Formats a time as minutes and seconds, such as 1:05. */
export function clock(seconds) {
  const whole = Math.floor(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}
