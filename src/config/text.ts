/** Reads config and key files as editors save them. No message here quotes a file's contents. */

import { Buffer } from "node:buffer";
import type { Reading } from "./files.ts";

/** A mistake in the configuration. Each line names the file, the key and the remedy. */
export class ConfigError extends Error {
  constructor(file: string, problems: readonly string[]) {
    const shown = problems.slice(0, MAX_PROBLEMS).map(shortened);
    const more = problems.length - shown.length;
    if (more > 0) {
      shown.push(`and ${problems.length >= ENOUGH_PROBLEMS ? "at least " : ""}${more} more`);
    }
    super(shown.map((problem) => `${file}: ${problem}`).join("\n"));
  }
}

/** A long list is not read on after this many. */
export const ENOUGH_PROBLEMS = 1000;
const MAX_PROBLEMS = 20;
const LONGEST_PROBLEM = 1000;

/** A value that it quotes may be as long as the file. The key comes first, and the remedy last. */
function shortened(problem: string): string {
  const half = LONGEST_PROBLEM / 2;
  if (problem.length <= LONGEST_PROBLEM) return problem;
  return `${problem.slice(0, half)}...${problem.slice(-half)}`;
}

/** `text` as one word of a command that a message suggests. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}

/** What a byte that is not UTF-8 becomes. Harmless in a comment, and refused in a value. */
export const UNDECODABLE = "\ufffd";

const UTF8 = new TextDecoder("utf-8", { ignoreBOM: true });
const CTRL_Z = 0x1a;

/** Bytes that are converted in one step. */
const STEP = 16_384;

/** With plain line ends. */
export function decodeUtf8(bytes: Uint8Array): string {
  return UTF8.decode(bytes).replace(/\r+\n?/g, lineEnds);
}

function lineEnds(match: string): string {
  return match.endsWith("\n") ? "\n" : "\n".repeat(match.length);
}

/** A file in UTF-8, UTF-16 or UTF-32, without byte-order marks or the Ctrl-Z with which DOS ends it. */
export function* toUtf8(bytes: Uint8Array): Reading<Uint8Array> {
  const decode = wideDecoderFor(bytes);
  if (decode) {
    // The system commits only the pages that are written.
    const converted = Buffer.alloc(Math.ceil(bytes.length * 1.5) + 3);
    let length = 0;
    for (let at = 0; at < bytes.length; at += STEP, yield 0) {
      length += converted.write(
        decode(bytes.subarray(at, at + STEP), at + STEP < bytes.length),
        length,
      );
    }
    bytes = new Uint8Array(converted.buffer, converted.byteOffset, length);
  }
  let start = 0;
  while (bytes[start] === 0xef && bytes[start + 1] === 0xbb && bytes[start + 2] === 0xbf) {
    start += 3;
  }
  return bytes.subarray(start, bytes.at(-1) === CTRL_Z ? -1 : undefined);
}

/** Without a mark, the zero bytes of the first character tell the encoding. */
function wideDecoderFor(
  [a, b, c, d]: Uint8Array,
): ((piece: Uint8Array, more: boolean) => string) | undefined {
  const little = a === 0xff && b === 0xfe || a > 0 && b === 0;
  if (little && c === 0 && d === 0 || a === 0 && b === 0) {
    return (piece) => decodeUtf32(piece, little);
  }
  if (!little && !(a === 0xfe && b === 0xff || a === 0 && b > 0)) return undefined;
  const decoder = new TextDecoder(little ? "utf-16le" : "utf-16be");
  return (piece, stream) => decoder.decode(piece, { stream });
}

function decodeUtf32(bytes: Uint8Array, little: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const codes = Array.from({ length: bytes.length / 4 }, (_, at) => view.getUint32(at * 4, little));
  return String.fromCodePoint(
    ...codes.map((code) => code <= 0x10ffff ? code : UNDECODABLE.charCodeAt(0)),
  );
}
