/** Reads config and key files as editors save them. No message here quotes a file's contents. */

import { parse, TomlError } from "smol-toml";
import { fileProblem } from "../io/system-error.ts";
import { Excess, type FileReader, fileReader, MAX_CONFIG, now, type Reading } from "./files.ts";

/** A mistake in the configuration. Each line names the file, the key and the remedy. */
export class ConfigError extends Error {
  constructor(file: string, problems: readonly string[]) {
    const shown = problems.slice(0, MAX_PROBLEMS).map(shortened);
    if (problems.length > shown.length) shown.push(`and ${problems.length - shown.length} more`);
    super(shown.map((problem) => `${file}: ${problem}`).join("\n"));
  }
}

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

/** Characters that word processors and web pages put where TOML wants plain ones. */
const LOOKALIKES: readonly (readonly [RegExp, string])[] = [
  [/[\u2018-\u201f]/, 'the line has curly quotes; use straight ones (")'],
  [/[\u00a0\u2000-\u200b\u202f\u3000\ufeff]/, "the line has a special space; use a plain one"],
  [/^\s*```/, "the line is a Markdown fence; remove it"],
  [/\ufffd/, "the line is not UTF-8; save the file as UTF-8"],
];

/** The text of a file in UTF-8, UTF-16 or UTF-32, with plain line ends and no byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  return decodeUnicode(bytes).replace(/^\ufeff+/, "").replace(/\r+\n?/g, lineEnds)
    // deno-lint-ignore no-control-regex -- DOS marks the end of a file with Ctrl-Z.
    .replace(/\x1a$/, "");
}

function lineEnds(match: string): string {
  return match.endsWith("\n") ? "\n" : "\n".repeat(match.length);
}

/** Without a mark, the zero bytes of the first character tell the encoding. */
function decodeUnicode(bytes: Uint8Array): string {
  const [a, b, c, d] = bytes;
  const little = a === 0xff && b === 0xfe || a > 0 && b === 0;
  if (little && c === 0 && d === 0 || a === 0 && b === 0) return decodeUtf32(bytes, little);
  const big = a === 0xfe && b === 0xff || a === 0 && b > 0;
  return new TextDecoder(little ? "utf-16le" : big ? "utf-16be" : "utf-8").decode(bytes);
}

/** In pieces, since a large file of zeros looks like this too. */
function decodeUtf32(bytes: Uint8Array, little: boolean): string {
  const view = new DataView(bytes.buffer, bytes.byteOffset);
  const codes: number[] = [];
  let text = "";
  for (let at = 0; at + 4 <= bytes.length; at += 4) {
    const code = view.getUint32(at, little);
    const length = codes.push(code <= 0x10ffff ? code : UNDECODABLE.charCodeAt(0));
    if (length === 4096) text += String.fromCodePoint(...codes.splice(0));
  }
  return text + String.fromCodePoint(...codes);
}

export function readToml(file: string): unknown {
  return now(readingToml(file, fileReader()));
}

export function* readingToml(file: string, read: FileReader): Reading<unknown> {
  let text: string;
  try {
    text = decodeText(yield* read(file, MAX_CONFIG));
  } catch (error) {
    const remedy = error instanceof Deno.errors.NotFound ? '; "itr-agent init" writes one' : "";
    const why = error instanceof Excess
      ? `${error.message}; check that this is the config file`
      : fileProblem(error) + remedy;
    throw new ConfigError(file, [`cannot read the config: ${why}`]);
  }
  try {
    return parse(text, { integersAsBigInt: "asNeeded" });
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const line = text.split("\n", error.line)[error.line - 1] ?? "";
    // The rest of the parser's message shows the lines around the mistake, which may hold a key.
    const cause = LOOKALIKES.find(([pattern]) => pattern.test(line.split("#")[0]))?.[1] ??
      error.message.split("\n")[0].replace("Invalid TOML document: ", "") +
        (/^\s*\w+\s*=\s*[^\s"'[{]/.test(line) ? "; text and addresses need double quotes" : "");
    const key = /^\s*([a-z_]+)\s*=\s*\S/.exec(line)?.[1];
    throw new ConfigError(file, [
      `line ${error.line}, column ${error.column}: ${key ? `${key}: ` : ""}${cause}`,
    ]);
  }
}
