/** Prints rows as they come: as an aligned table, or as one JSON array. */

import { type Colour, paint, write } from "./output.ts";

export type Column<R> = readonly [title: string, cell: (row: R) => string];

const STATE_COLOURS: Record<string, Colour> = {
  ready: "green",
  registered: "green",
  Stable: "green",
  recovering: "yellow",
  held: "yellow",
  down: "red",
  refused: "red",
  Reject: "red",
};

/** `widths` is kept between calls, and only grows. */
export function alignedLines(rows: readonly (readonly string[])[], widths: number[] = []): string {
  for (const cells of rows) {
    cells.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, cell.length));
  }
  const pad = (cell: string, i: number): string =>
    paint(Object.hasOwn(STATE_COLOURS, cell) ? STATE_COLOURS[cell] : undefined, cell) +
    " ".repeat(widths[i] - cell.length + 2);
  return rows.map((cells) => `${cells.map(pad).join("").trimEnd()}\n`).join("");
}

export function tableText<R>(columns: readonly Column<R>[], rows: readonly R[]): string {
  return alignedLines([columns.map(([title]) => title), ...cellsOf(columns, rows)]);
}

function cellsOf<R>(columns: readonly Column<R>[], rows: readonly R[]): string[][] {
  return rows.map((row) => columns.map(([, cell]) => cell(row)));
}

/** The first rows are held back, so that a table of ordinary size is aligned as a whole. */
const FIRST_ROWS = 4096;

export class Listing<R> {
  /** The number of rows added so far. */
  size = 0;
  readonly #columns: readonly Column<R>[];
  readonly #json: boolean;
  readonly #widths: number[] = [];
  #pending: string[][];

  constructor(columns: readonly Column<R>[], json = false) {
    this.#columns = columns;
    this.#json = json;
    this.#pending = json ? [] : [columns.map(([title]) => title)];
  }

  add(rows: readonly R[]): void {
    if (this.#json) {
      write(rows.map((row) => `${this.size++ === 0 ? "[" : ","}\n${JSON.stringify(row)}`).join(""));
      return;
    }
    this.size += rows.length;
    this.#pending.push(...cellsOf(this.#columns, rows));
    if (this.size >= FIRST_ROWS) this.flush();
  }

  flush(): void {
    write(alignedLines(this.#pending, this.#widths));
    this.#pending = [];
  }

  end(): void {
    if (this.#json) write(this.size === 0 ? "[]\n" : "\n]\n");
    else this.flush();
  }
}
