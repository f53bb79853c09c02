/** Parses a config file, and its long lists a piece at a time. No message here quotes its contents. */

import { parse, TomlError } from "smol-toml";
import { fileProblem } from "../io/system-error.ts";
import { Excess, type FileReader, fileReader, MAX_CONFIG, now, type Reading } from "./files.ts";
import { ConfigError, decodeUtf8, toUtf8 } from "./text.ts";
import { type Cut, findingCuts, type Place } from "./toml-cuts.ts";

/**
 * Gets the entries of a long list, a few at a time, and the keys that lead to it. Returns what the
 * document gets in its place.
 */
export type ListTaker = (path: string, runs: Iterable<unknown[]>) => Reading<unknown[]>;

/** Characters that word processors and web pages put where TOML wants plain ones. */
const LOOKALIKES: readonly (readonly [RegExp, string])[] = [
  [/[\u2018-\u201f]/, 'the line has curly quotes; use straight ones (")'],
  [/[\u00a0\u2000-\u200b\u202f\u3000\ufeff]/, "the line has a special space; use a plain one"],
  [/^\s*```/, "the line is a Markdown fence; remove it"],
  [/\ufffd/, "the line is not UTF-8; save the file as UTF-8"],
];

/** The one key of an entry that stands for a cut. No file has it. */
const STAND_IN = crypto.randomUUID();

/** From this line of a text on, it is the file from that place on. */
type Origin = readonly [line: number, place: Place];

class Mistake extends ConfigError {
  readonly line: number;
  readonly column: number;

  constructor(file: string, line: number, column: number, words: string) {
    super(file, [`line ${line}, column ${column}: ${words}`]);
    this.line = line;
    this.column = column;
  }
}

export function readToml(file: string): unknown {
  return now(readingToml(file, fileReader()));
}

/** Quick however large the file, since its long lists are left empty. */
export function readOutline(file: string): unknown {
  return now(readingToml(file, fileReader(), (path) => whole(path, [])));
}

export function* readingToml(
  file: string,
  read: FileReader,
  take: ListTaker = whole,
): Reading<unknown> {
  let bytes: Uint8Array;
  try {
    bytes = yield* toUtf8(yield* read(file, MAX_CONFIG));
  } catch (error) {
    const remedy = error instanceof Deno.errors.NotFound ? '; "itr-agent init" writes one' : "";
    const why = error instanceof Excess
      ? `${error.message}; check that this is the config file`
      : fileProblem(error) + remedy;
    throw new ConfigError(file, [`cannot read the config: ${why}`]);
  }
  return yield* new Document(file, bytes, yield* findingCuts(bytes)).parsing(take);
}

/** A `ListTaker` that leaves the list as it is. */
export function* whole(_path: string, runs: Iterable<unknown[]>): Reading<unknown[]> {
  const entries: unknown[] = [];
  for (const run of runs) {
    for (const entry of run) entries.push(entry);
    yield 0;
  }
  return entries;
}

export class Document {
  readonly #file: string;
  readonly #bytes: Uint8Array;
  readonly #cuts: readonly Cut[];

  constructor(file: string, bytes: Uint8Array, cuts: readonly Cut[]) {
    this.#file = file;
    this.#bytes = bytes;
    this.#cuts = cuts;
  }

  *parsing(take: ListTaker): Reading<unknown> {
    let rest: unknown;
    try {
      rest = this.#parseRest();
    } catch (error) {
      // An earlier mistake may have misled the search for cuts.
      throw error instanceof Mistake ? yield* this.#seekingBefore(error) : error;
    }
    return this.#cuts.length > 0 ? yield* this.#filling(rest, "", take) : rest;
  }

  /** The file with a stand-in for each cut. */
  #parseRest(): unknown {
    const origins: Origin[] = [[1, { at: 0, line: 1, column: 1 }]];
    let text = "";
    for (const [index, cut] of this.#cuts.entries()) {
      const [line, from] = origins.at(-1)!;
      const start = cut.place(0);
      const entry = `${STAND_IN} = ${index}`;
      text += this.#text(from.at, start.at) +
        (cut.header ? `${headerOf(cut)}\n${entry}\n` : `{ ${entry} },\n`);
      origins.push([line + start.line - from.line + (cut.header ? 2 : 1), cut.place(cut.pieces)]);
    }
    return this.#parse(text + this.#text(origins.at(-1)![1].at, this.#bytes.length), origins);
  }

  #parsePiece(cut: Cut, piece: number): unknown[] {
    const start = cut.place(piece);
    const text = this.#text(start.at, cut.place(piece + 1).at);
    // With the next header, an entry that is left open has the words that the whole file would give.
    let list = cut.header
      ? this.#parse(text + headerOf(cut), [[1, start]])
      : this.#parse(`list = [\n${text}]`, [[2, start]]);
    while (!Array.isArray(list)) [list] = Object.values(list as object);
    return cut.header ? list.slice(0, -1) : list;
  }

  /** The first mistake: one in a piece, or else `known`. */
  *#seekingBefore(known: Mistake): Reading<Mistake> {
    const isEarlier = ({ line, column }: Mistake | Place): boolean =>
      (line - known.line || column - known.column) < 0;
    try {
      for (const cut of this.#cuts) {
        for (let piece = 0; piece < cut.pieces && isEarlier(cut.place(piece)); piece++, yield 0) {
          this.#parsePiece(cut, piece);
        }
      }
    } catch (error) {
      if (!(error instanceof Mistake)) throw error;
      if (isEarlier(error)) return error;
    }
    return known;
  }

  /** `value` without stand-ins. */
  *#filling(value: unknown, path: string, take: ListTaker): Reading<unknown> {
    if (typeof value !== "object" || value === null) return value;
    const table = value as Record<string, unknown>;
    for (const key of Object.keys(table)) {
      table[key] = yield* this.#filling(table[key], path ? `${path}.${key}` : key, take);
    }
    const isLong = Array.isArray(value) && value.some((entry) => this.#cutFor(entry));
    return isLong ? yield* take(path, this.#runsOf(value)) : value;
  }

  *#runsOf(entries: unknown[]): Generator<unknown[], void> {
    for (const entry of entries) {
      const cut = this.#cutFor(entry);
      if (!cut) yield [entry];
      else for (let piece = 0; piece < cut.pieces; piece++) yield this.#parsePiece(cut, piece);
    }
  }

  #cutFor(entry: unknown): Cut | undefined {
    return this.#cuts[(entry as Record<string, number>)[STAND_IN]];
  }

  #text(start: number, end: number): string {
    return decodeUtf8(this.#bytes.subarray(start, end));
  }

  #parse(text: string, origins: readonly Origin[]): unknown {
    try {
      return parse(text, { integersAsBigInt: "asNeeded" });
    } catch (error) {
      if (!(error instanceof TomlError)) throw error;
      const [first, place] = origins.findLast(([line]) => line <= error.line) ?? origins[0];
      const line = place.line + Math.max(0, error.line - first);
      const column = error.column + (error.line > first ? 0 : place.column - 1);
      const words = explain(error, text.split("\n", error.line)[error.line - 1] ?? "");
      throw new Mistake(this.#file, line, column, words);
    }
  }
}

function headerOf({ header }: Cut): string {
  return `[[${decodeUtf8(header!)}]]`;
}

/** The rest of the parser's message shows the lines around the mistake, which may hold a key. */
function explain({ message }: TomlError, line: string): string {
  const cause = LOOKALIKES.find(([pattern]) => pattern.test(line.split("#")[0]))?.[1] ??
    message.split("\n")[0].replace("Invalid TOML document: ", "") +
      (/^\s*\w+\s*=\s*[^\s"'[{]/.test(line) ? "; text and addresses need double quotes" : "");
  const key = /^\s*([a-z_]+)\s*=\s*\S/.exec(line)?.[1];
  return key ? `${key}: ${cause}` : cause;
}
