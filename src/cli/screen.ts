/** Makes text fit a terminal. A pipe gets whole lines, which are easier to search. */

import { stripVTControlCharacters as plain } from "node:util";
import { counted } from "./format.ts";
import { type Colour, paint } from "./output.ts";

export interface Size {
  readonly columns: number;
  readonly rows: number;
}

export type Labelled = readonly [label: string, text: string, colour?: Colour];

/** For a terminal that reports no size, such as a serial line. */
const USUAL: Size = { columns: 80, rows: 24 };
const LEAST_TEXT = 20;

export function outputSize(): Size {
  if (!Deno.stdout.isTerminal()) return { columns: Infinity, rows: Infinity };
  try {
    const { columns, rows } = Deno.consoleSize();
    return { columns: columns || USUAL.columns, rows: rows || USUAL.rows };
  } catch {
    return USUAL;
  }
}

/** Breaks lines between words. Only a word that is longer than a line is split. */
export function wrapped(text: string, width: number): string[] {
  const lines: string[] = [];
  for (width = Math.max(width, LEAST_TEXT); text.length > width;) {
    const space = text.lastIndexOf(" ", width);
    lines.push(text.slice(0, space > 0 ? space : width));
    text = text.slice(space > 0 ? space + 1 : width);
  }
  return [...lines, text];
}

/** Two columns. Text that is too long for the second column is wrapped. */
export function labelledLines(rows: readonly Labelled[], columns: number, least = 0): string[] {
  const indent = Math.max(least, ...rows.map(([label]) => label.length)) + 2;
  return rows.flatMap(([label, text, colour]) =>
    wrapped(text, columns - indent).map((line, index) =>
      index > 0
        ? " ".repeat(indent) + line
        : paint(colour, label) + " ".repeat(indent - label.length) + line
    )
  );
}

/** At most `rows` lines. If some are left out, the last line says how many. */
export function firstOf(lines: readonly string[], rows: number, what = "more line"): string[] {
  if (lines.length <= rows) return [...lines];
  const shown = lines.slice(0, Math.max(rows - 1, 0));
  return [...shown, `... and ${counted(lines.length - shown.length, what)}`];
}

export function clipped(line: string, columns: number): string {
  return plain(line).length <= columns ? line : `${plain(line).slice(0, columns - 3)}...`;
}

/** A table that is too wide loses its widest columns, but never the first two. */
export function narrowed(lines: readonly string[], columns: number): readonly string[] {
  const starts = [...plain(lines[0] ?? "").matchAll(/(?<=^| {2})[A-Z]/g)].map(({ index }) => index);
  const tooWide = lines.some((line) => plain(line).length > columns);
  if (!tooWide || starts.length < 4) return lines;
  const widths = starts.slice(0, -1).map((start, index) => starts[index + 1] - start);
  const widest = widths.lastIndexOf(Math.max(...widths.slice(2)));
  const [from, to] = starts.slice(widest);
  return narrowed(
    lines.map((line) => {
      // Only the state column has colours, and it lies to the left of the one removed.
      const shift = line.length - plain(line).length;
      return line.slice(0, from + shift) + line.slice(to + shift);
    }),
    columns,
  );
}
