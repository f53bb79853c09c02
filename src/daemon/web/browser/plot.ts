/** A plot of rates over time. Positions are percentages, so the plot fits any width. */

import { type Content, type Tag, tag } from "./dom.ts";
import { countOf, type Interval } from "./timeline.ts";
import { scaled, timeOfDay } from "./words.ts";

/** What all the plots share. */
export interface Frame {
  readonly intervals: Interval[];
  readonly now: number;
  readonly span: number;
  /** Where the pointer is, from 0 to 1 along the time axis. */
  readonly pointer: number | undefined;
  /** The last interval is the present one. */
  readonly live: boolean;
}

export interface Line {
  readonly label: string;
  /** The counters that the line adds up. */
  readonly names: string[];
  /** The number of the line's colour and dash pattern. */
  readonly pen: number;
}

export interface Plot {
  /** The unit on the axis, and its short form for a value. */
  readonly unit: [long: string, short: string];
  /** Multiplies the counts, as 8 does for bits from bytes. */
  readonly factor?: number;
  readonly lines: Line[];
  /** What to say if all is zero. */
  readonly empty: string;
}

export function plot(frame: Frame, { unit: [unit, short], factor = 1, lines, empty }: Plot): Tag {
  const { intervals, now, span, pointer, live } = frame;
  const rate = (each: Interval, { names }: Line): number =>
    countOf(each, names) * factor * 1000 / (each.to - each.from);
  const peak = Math.max(0, ...lines.flatMap((line) => intervals.map((each) => rate(each, line))));
  const ticks = ticksUpTo(peak);
  const y = (value: number): number => 100 - 100 * value / ticks.at(-1)!;
  const curves = lines.map((line) =>
    tag("path", { class: `pen pen${line.pen}`, d: curve(frame, (each) => y(rate(each, line))) })
  );
  const time = pointer === undefined ? undefined : now - span * (1 - pointer);
  const chosen = time === undefined
    ? live ? intervals.at(-1) : undefined
    : intervals.find(({ from, to }) => from <= time && time <= to);
  const description = peak > 0 ? `Up to ${scaled(peak, short)}` : empty;
  return tag(
    "figure",
    {},
    tag(
      "p",
      { class: "unit" },
      unit,
      tag("span", {}, time !== undefined && `at ${timeOfDay(time)}`),
    ),
    tag(
      "svg",
      {
        class: "plot",
        role: "img",
        "aria-label": `${description} in the last ${span / 60_000} min`,
      },
      ticks.map((tick) => level(y(tick), scaled(tick))),
      timeAxis(span),
      tag("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none" }, peak > 0 && curves),
      restarts(frame),
      peak === 0 &&
        tag(
          "text",
          { class: "empty", x: "50%", y: "30%" },
          intervals.length > 0 ? empty : "No readings yet",
        ),
      pointer !== undefined && upright("cursor", 100 * pointer),
    ),
    tag(
      "figcaption",
      {},
      tag(
        "ul",
        {},
        lines.map((line) => key(line, chosen ? scaled(rate(chosen, line), short) : "–")),
      ),
    ),
  );
}

/** Round values from 0 to at least `peak`. */
export function ticksUpTo(peak: number): number[] {
  if (peak === 0) return [0, 1];
  const power = 10 ** Math.floor(Math.log10(peak / 4));
  const step = [1, 2, 5, 10].map((each) => each * power).find((each) => 4 * each >= peak)!;
  return Array.from({ length: Math.ceil(peak / step) + 1 }, (_, index) => index * step);
}

export function placeOf({ now, span }: Frame, time: number): number {
  return Math.max(0, 100 - 100 * (now - time) / span);
}

/** Each daemon gets a stroke of its own. */
export function curve(frame: Frame, y: (interval: Interval) => number): string {
  return frame.intervals.map((each, index, all) => {
    const point = (time: number): string =>
      `${placeOf(frame, time).toFixed(2)} ${y(each).toFixed(2)}`;
    return `${all[index - 1]?.run === each.run ? "" : `M${point(each.from)}`}L${point(each.to)}`;
  }).join("");
}

export function level(y: number, label: string): Content {
  return [
    tag("line", { class: "grid", x1: 0, x2: "100%", y1: `${y}%`, y2: `${y}%` }),
    tag("text", { class: "level", x: -8, y: `${y}%`, dy: 4 }, label),
  ];
}

export function upright(kind: string, x: number): Tag {
  return tag("line", { class: kind, x1: `${x}%`, x2: `${x}%`, y1: 0, y2: "100%" });
}

export function timeAxis(span: number): Content {
  const seconds = span / 1000;
  const [parts, size, unit] = seconds > 120 ? [5, 60, "min"] : [4, 1, "s"];
  return Array.from({ length: parts + 1 }, (_, index) => {
    const x = 100 * index / parts;
    const label = index === parts ? "now" : `−${seconds * (parts - index) / parts / size} ${unit}`;
    return [
      upright("grid", x),
      tag("text", { class: "time", x: `${x}%`, y: "100%", dy: 18 }, label),
    ];
  });
}

/** Only the last restart gets a label, since the labels of a crash loop would overlap. */
export function restarts(frame: Frame): Content {
  const places = frame.intervals
    .filter(({ run }, index, all) => index > 0 && all[index - 1].run !== run)
    .map(({ from }) => placeOf(frame, from));
  return [
    places.map((x) => upright("restart", x)),
    places.length > 0 && tag("text", { class: "time", x: `${places.at(-1)}%`, y: -5 }, "restart"),
  ];
}

export function key({ label, pen }: Line, value: string): Tag {
  const sample = tag("path", { class: `pen pen${pen}`, d: "M0 4h28" });
  return tag(
    "li",
    {},
    tag("svg", { viewBox: "0 0 28 8", "aria-hidden": "true" }, sample),
    `${label} `,
    tag("b", {}, value),
  );
}
