/** The parts that the sections share. */

import { type Content, type Tag, tag } from "./dom.ts";

export type Tone = "good" | "warning" | "bad" | "busy" | "unknown";

export type Column<Row> = [title: string, cell: (row: Row) => Content, kind?: "number" | "prose"];

/** Each tone has a shape of its own, for those who see no colour. */
export function icon(tone: Tone): Tag {
  const disc = "M8 1a7 7 0 1 0 0 14A7 7 0 0 0 8 1z";
  const [shape, sign] = {
    good: [disc, "M5 8.3l2.1 2.1L11 6"],
    warning: ["M8 1.2L15.3 14.4H.7z", "M8 6.2v3.3M8 12v.1"],
    bad: ["M1.5 1.5h13v13h-13z", "M5.4 5.4l5.2 5.2M10.6 5.4l-5.2 5.2"],
    busy: [disc, "M8 4.5V8l2.4 1.6"],
    unknown: ["M8 .5L15.5 8 8 15.5.5 8z", "M5.5 8h5"],
  }[tone];
  return tag(
    "svg",
    { class: `icon ${tone}`, viewBox: "0 0 16 16", "aria-hidden": "true" },
    tag("path", { class: "shape", d: shape }),
    tag("path", { class: "sign", d: sign }),
  );
}

export function badge(tone: Tone, text: string): Tag {
  return tag("span", { class: `badge ${tone}` }, icon(tone), text);
}

/** A long IPv6 address breaks after a colon. */
export function address(text: string): Tag {
  const parts = text.split(/(?<=:)(?!:)/);
  return tag(
    "span",
    { class: "address" },
    parts.map((part, at) => [at > 0 && tag("wbr", {}), part]),
  );
}

export function card(title: string, remark: string, ...content: Content[]): Tag {
  const id = title.toLowerCase().replaceAll(" ", "-");
  return tag(
    "section",
    { class: "card", id, "aria-labelledby": `${id}-title` },
    tag("header", {}, tag("h2", { id: `${id}-title` }, title), tag("p", {}, remark)),
    content,
  );
}

export function note(...content: Content[]): Tag {
  return tag("p", { class: "note" }, content);
}

/** The first column names the row. On a narrow screen, the others carry their titles along. */
export function table<Row>(rows: Row[], ...columns: Column<Row>[]): Tag {
  const head = columns.map(([title, , kind = ""]) =>
    tag("th", { scope: "col", class: kind }, title)
  );
  const cells = (row: Row): Tag[] =>
    columns.map(([title, cell, kind = ""], index) =>
      index === 0
        ? tag("th", { scope: "row" }, cell(row))
        : tag("td", { class: kind, "data-title": title }, cell(row))
    );
  return tag(
    "table",
    {},
    tag("thead", {}, tag("tr", {}, head)),
    tag("tbody", {}, rows.map((row) => tag("tr", {}, cells(row)))),
  );
}
