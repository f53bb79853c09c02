/**
 * Finds the long lists in a TOML file, so that they can be parsed a piece at a time. It knows only
 * strings, comments and brackets: the parser judges every byte, in a piece or in what is left.
 */

/** A place in the file. Lines and columns count from 1. */
export interface Place {
  readonly at: number;
  readonly line: number;
  readonly column: number;
}

/** Whole entries of one list that follow each other. */
export class Cut {
  /** The name in the `[[header]]` of each entry. Without one, they are values with commas behind. */
  readonly header: Uint8Array | undefined;
  /** Three numbers for each `Place`. There may be 100,000, which objects would make costly. */
  readonly #places: number[] = [];

  constructor(header: Uint8Array | undefined, start: Place) {
    this.header = header;
    this.extend(start);
  }

  get pieces(): number {
    return this.#places.length / 3 - 1;
  }

  /** Where a piece starts, or the last one ends. */
  place(piece: number): Place {
    const [at, line, column] = this.#places.slice(piece * 3, piece * 3 + 3);
    return { at, line, column };
  }

  extend({ at, line, column }: Place): void {
    this.#places.push(at, line, column);
  }
}

/** Bytes in a piece: about a millisecond of work for code that has not been optimized yet. */
const PIECE = 1024;
const SCAN_STEP = 8192;

const [TAB, LF, CR, SPACE, QUOTE, HASH, APOSTROPHE, COMMA, DOT, BACKSLASH] = codes(
  "\t\n\r \"#',.\\",
);
const [BRACKET, END_BRACKET, BRACE, END_BRACE] = codes("[]{}");

function codes(text: string): Uint8Array {
  return new TextEncoder().encode(text);
}

/** `bytes` are UTF-8. Yields after each share of the work. */
export function* findingCuts(bytes: Uint8Array, pieceSize = PIECE): Generator<0, Cut[]> {
  const scanner = new Scanner(bytes, pieceSize);
  while (scanner.scan()) yield 0;
  return scanner.cuts;
}

class Scanner {
  readonly cuts: Cut[] = [];
  readonly #bytes: Uint8Array;
  readonly #pieceSize: number;
  #at = 0;
  #line = 1;
  #lineStart = 0;
  /** The line has had nothing but blanks. */
  #fresh = true;
  #depth = 0;
  /** The depth inside the outermost open array, or 0; and where its next piece would start. */
  #arrayDepth = 0;
  #values: Place | undefined;
  /** The name of the `[[header]]` that repeats; where its next piece would start; its last entry. */
  #header: Uint8Array | undefined;
  #entries: Place | undefined;
  #entry: Place | undefined;

  constructor(bytes: Uint8Array, pieceSize: number) {
    this.#bytes = bytes;
    this.#pieceSize = pieceSize;
  }

  /** Returns whether there is more. */
  scan(): boolean {
    const bytes = this.#bytes;
    for (const stop = Math.min(this.#at + SCAN_STEP, bytes.length); this.#at < stop;) {
      const byte = bytes[this.#at];
      if (byte === LF || byte === CR) {
        this.#endLine();
        this.#fresh = true;
      } else if (byte === SPACE || byte === TAB) this.#at++;
      else {
        if (byte === BRACKET && this.#fresh && this.#noteHeader()) this.#skipLine();
        else if (byte === QUOTE || byte === APOSTROPHE) this.#skipString(byte);
        else if (byte === HASH) this.#skipLine();
        else this.#note(bytes[this.#at++]);
        this.#fresh = false;
      }
    }
    return this.#at < bytes.length;
  }

  get #here(): Place {
    return { at: this.#at, line: this.#line, column: this.#at - this.#lineStart + 1 };
  }

  #note(byte: number): void {
    if (byte === BRACKET || byte === BRACE) {
      this.#depth++;
      if (byte === BRACE || this.#arrayDepth > 0) return;
      this.#arrayDepth = this.#depth;
      this.#values = this.#here;
    } else if (byte === END_BRACKET || byte === END_BRACE) {
      if (this.#depth === this.#arrayDepth) this.#arrayDepth = 0;
      this.#depth = Math.max(0, this.#depth - 1);
    } else if (byte === COMMA && this.#arrayDepth > 0 && this.#depth === this.#arrayDepth) {
      if (this.#at - this.#values!.at < this.#pieceSize) return;
      // An entry that has a cut in it is not cut out itself.
      if (this.#entries && this.#entries !== this.#entry) {
        this.#cut(this.#header, this.#entries, this.#entry!);
      }
      this.#entries = undefined;
      this.#cut(undefined, this.#values!, this.#values = this.#here);
    }
  }

  /** Returns whether the line is a header. The last entry stays, since later tables may join it. */
  #noteHeader(): boolean {
    const bytes = this.#bytes;
    const double = bytes[this.#at + 1] === BRACKET;
    const name = this.#at + (double ? 2 : 1);
    const header = this.#header;
    const next = header && startsWith(bytes, name, header) ? bytes[name + header.length] : 0;
    if (double && next === END_BRACKET) {
      // Inside brackets it shows that one was not closed, which then spoils only this piece.
      this.#depth = this.#arrayDepth = 0;
      const entry = this.#entry = this.#here;
      if (this.#entries && entry.at - this.#entries.at < this.#pieceSize) return true;
      if (this.#entries) this.#cut(header, this.#entries, entry);
      this.#entries = entry;
    } else if (this.#depth > 0) return false;
    else if (next !== DOT) {
      let end = name;
      while (end < bytes.length && bytes[end] > CR && bytes[end] !== END_BRACKET) end++;
      const plain = double && !bytes.subarray(name, end).some(isSpecial);
      this.#header = plain ? bytes.subarray(name, end) : undefined;
      this.#entries = this.#entry = plain ? this.#here : undefined;
    }
    return true;
  }

  #cut(header: Uint8Array | undefined, start: Place, end: Place): void {
    let cut = this.cuts.at(-1);
    if (!cut || cut.header !== header || cut.place(cut.pieces).at !== start.at) {
      this.cuts.push(cut = new Cut(header, start));
    }
    cut.extend(end);
  }

  #skipLine(): void {
    const bytes = this.#bytes;
    while (this.#at < bytes.length && bytes[this.#at] !== LF && bytes[this.#at] !== CR) this.#at++;
  }

  /** Each CR ends a line, unless an LF follows them. */
  #endLine(): void {
    const bytes = this.#bytes;
    const start = this.#at;
    while (bytes[this.#at] === CR) this.#at++;
    if (bytes[this.#at] !== LF) this.#line += this.#at - start;
    else [this.#at, this.#line] = [this.#at + 1, this.#line + 1];
    this.#lineStart = this.#at;
  }

  #skipString(quote: number): void {
    const bytes = this.#bytes;
    const long = this.#isTriple(quote);
    for (this.#at += long ? 3 : 1; this.#at < bytes.length;) {
      const byte = bytes[this.#at];
      if (byte === LF || byte === CR) {
        if (!long) return;
        this.#endLine();
      } else if (byte === quote && (!long || this.#isTriple(quote))) {
        do this.#at++; while (long && bytes[this.#at] === quote);
        return;
      } else this.#at += byte === BACKSLASH && quote === QUOTE && bytes[this.#at + 1] > CR ? 2 : 1;
    }
  }

  #isTriple(quote: number): boolean {
    return this.#bytes[this.#at + 1] === quote && this.#bytes[this.#at + 2] === quote;
  }
}

function startsWith(bytes: Uint8Array, at: number, start: Uint8Array): boolean {
  for (let i = 0; i < start.length; i++) if (bytes[at + i] !== start[i]) return false;
  return true;
}

function isSpecial(byte: number): boolean {
  return byte === QUOTE || byte === APOSTROPHE || byte === HASH;
}
