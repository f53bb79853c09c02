/** Reads a config file as TOML. No message here quotes the file, since it may hold keys. */

import type { Clock } from "../host/clock.ts";
import { inSlices, type Job } from "../host/jobs.ts";
import { hasRoom } from "../io/linux/descriptor-room.ts";
import { explained, fileProblem } from "../io/system-error.ts";
import { hasMemory } from "../table/columns.ts";
import {
  type FileReader,
  fileReader,
  MAX_CONFIG,
  now,
  type Reading,
  slowStep,
  UnsuitableFile,
} from "./files.ts";
import { ConfigError, UNKNOWN_ENCODING } from "./errors.ts";
import {
  type Batch,
  decodeText,
  HEAP_PER_BYTE,
  type Packed,
  type Parsed,
  parseToml,
  type Reply,
  type SyntaxProblem,
} from "./toml-parser.js";
import { TOML_WORKER_URL } from "./toml-worker-url.ts";

/** Bytes. Parsing a smaller file holds packets up for less time than starting a Worker does. */
const LARGE_FILE = 64 << 10;

/** What a Worker needs, besides its heap. */
const WORKER_DESCRIPTORS = 12;
const WORKER_MAPPED_MEMORY = 1 << 30;

const NEWLINE = 0x0a;

/** Bytes that are copied in one slice. */
const COPY_STEP = 1 << 20;

/** What editors, word processors and web pages put where TOML wants plain text. */
const LOOKALIKES: readonly (readonly [RegExp, string])[] = [
  [/[\u2018-\u201f]/, 'the line has curly quotes; use straight ones (")'],
  [/[\u00a0\u2000-\u200b\u202f\u3000\ufeff]/, "the line has a special space; use a plain one"],
  [/^\s*```/, "the line is a Markdown fence; remove it"],
  [/\ufffd/, "the line is not UTF-8; save the file as UTF-8"],
  [/\cZ/, "the line has the Ctrl-Z with which DOS ends a file; remove it"],
];

export function readToml(file: string): unknown {
  return now(readingToml(file, fileReader(), [])).document;
}

/** The top-level keys, which come before the first table. This is quick however large the file. */
export function readOutline(file: string): unknown {
  const [head] = decodeText(now(readingBytes(file, fileReader()))).split(/^[ \t]*\[/m, 1);
  return withoutProblem(file, parseToml(head, [])).document;
}

/** The entries of `longLists` come in batches, so that the caller can check them in slices. */
export function* readingToml(
  file: string,
  read: FileReader,
  longLists: readonly string[],
): Reading<Parsed> {
  const bytes = yield* readingBytes(file, read);
  const parse = (): Parsed => parseToml(decodeText(bytes), longLists);
  const parsed = bytes.length < LARGE_FILE ? parse() : yield* slowStep({
    now: parse,
    soon: (clock) => parseInWorker(clock, file, bytes, longLists),
  });
  return withoutProblem(file, parsed);
}

function* readingBytes(file: string, read: FileReader): Reading<Uint8Array> {
  try {
    return yield* read(file, MAX_CONFIG);
  } catch (error) {
    const remedy = error instanceof Deno.errors.NotFound ? '; "itr-agent init" writes one' : "";
    const why = error instanceof UnsuitableFile
      ? `${error.message}; check that this is the config file`
      : fileProblem(error) + remedy;
    throw new ConfigError(file, [`cannot read the config: ${why}`]);
  }
}

async function parseInWorker(
  clock: Clock,
  file: string,
  original: Uint8Array,
  longLists: readonly string[],
): Promise<Parsed> {
  const failure = (why: string): Error =>
    new ConfigError(file, [`cannot parse the config: ${why}`]);
  const noMemory = `${explained("ENOMEM")}, or run "itr-agent restart"`;
  // The Worker takes its bytes away from this thread, and a spare daemon needs the original.
  const bytes = await inSlices(clock, copying(original));
  // Deno would end the whole process if the Worker ran out of descriptors or of memory.
  if (!hasRoom(WORKER_DESCRIPTORS)) throw failure(explained("EMFILE"));
  if (!hasMemory(WORKER_MAPPED_MEMORY + HEAP_PER_BYTE * bytes.length)) throw failure(noMemory);
  const worker = new Worker(TOML_WORKER_URL, { type: "module" });
  return await new Promise<Parsed>((resolve, reject) => {
    worker.onmessage = ({ data }: MessageEvent<Reply>) => {
      if (data === "heap too small") reject(failure("it is too large for V8's heap; shorten it"));
      else resolve({ document: data.document, problem: data.problem, batches: batchesIn(data) });
    };
    worker.onerror = (event) => {
      event.preventDefault();
      reject(failure(event.message));
    };
    worker.postMessage({ bytes, longLists }, [bytes.buffer]);
  }).finally(() => worker.terminate());
}

function* batchesIn({ batches, lines }: Packed): Generator<Batch | string> {
  const decoder = new TextDecoder();
  let at = 0;
  for (const batch of batches) {
    yield batch ?? decoder.decode(lines.subarray(at, at = lines.indexOf(NEWLINE, at) + 1));
  }
}

function* copying(bytes: Uint8Array): Job<Uint8Array<ArrayBuffer>> {
  const copy = new Uint8Array(bytes.length);
  for (let at = 0; at < bytes.length; at += COPY_STEP) {
    yield copy.set(bytes.subarray(at, at + COPY_STEP), at);
  }
  return copy;
}

function withoutProblem(file: string, parsed: Parsed): Parsed {
  if (parsed.problem) throw new ConfigError(file, [explain(parsed.problem)]);
  return parsed;
}

/** Takes only the first line of the parser's message, as the rest quotes the file. */
function explain({ line, column, message, lineText }: SyntaxProblem): string {
  if (lineText.includes("\0")) return `the file ${UNKNOWN_ENCODING}`;
  const unquoted = /^\s*\w+\s*=\s*[^\s"'[{]/.test(lineText);
  const cause = LOOKALIKES.find(([pattern]) => pattern.test(lineText.split("#")[0]))?.[1] ??
    message.split("\n")[0].replace("Invalid TOML document: ", "") +
      (unquoted ? "; text and addresses need double quotes" : "");
  const key = /^\s*([a-z_]+)\s*=\s*\S/.exec(lineText)?.[1];
  return `line ${line}, column ${column}: ${key ? `${key}: ` : ""}${cause}`;
}
