// Reads and edits the spans of a recording that are left untouched, as `[start, end]` in seconds.

import { changeSettings, enhance } from "./work.js";

const asText = (spans) => spans.map((span) => span.map((time) => +time.toFixed(2)).join("-").replace("Infinity", "")).join(",");
const overlap = (a, b) => a[0] < b[1] && b[0] < a[1];
const seconds = (text) => text.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);

/** Returns the spans that are typed or marked, as far as they can be read. */
function named({ bypass }) {
  return [...bypass.matchAll(/([\d:.]+)\s*-\s*([\d:.]*)/g)].map(([, start, end]) => [seconds(start), end ? seconds(end) : Infinity]);
}

/** Returns `{kind, span}` for what the shown result kept or removed, and for what is yet to be kept. */
export function spansOf({ settings, opened }) {
  const { bypassed = [], removed = [], seconds: length = opened.player?.duration } = opened.version.report ?? {};
  const isKept = ([start, end]) => bypassed.some((kept) => kept[0] < start + 0.1 && kept[1] > end - 0.1);
  const marked = named(settings).map(([start, end]) => [start, Math.min(end, length)]).filter((span) => span[0] < span[1] && !isKept(span));
  return Object.entries({ bypassed, removed, marked }).flatMap(([kind, spans]) => spans.map((span) => ({ kind, span })));
}

/** Adds a span to those that the next result leaves untouched. */
export function mark({ settings }, span) {
  changeSettings({ bypass: asText([...named(settings), span]) });
}

/** Removes every marked span that overlaps this span. */
export function unmark({ settings }, span) {
  changeSettings({ bypass: asText(named(settings).filter((each) => !overlap(each, span))) });
}

/** Marks a span to be left untouched, and enhances the recording again. */
export function keep(recording, span) {
  mark(recording, span);
  enhance(recording);
}

/**
 * Enhances the recording again, including a span that was kept.
 *
 * Music detection is turned off, or it would find the span again. The other kept spans are
 * therefore listed explicitly.
 */
export function clean(recording, span) {
  const kept = spansOf(recording).filter(({ kind }) => kind !== "removed").map((each) => each.span);
  changeSettings({ music: false, bypass: asText(kept.filter((each) => !overlap(each, span))) });
  enhance(recording);
}
