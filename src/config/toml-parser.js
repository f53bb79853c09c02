// @ts-check
/**
 * From a file's bytes to TOML values, on the main thread or as the code of a Worker. This file is
 * JavaScript since Deno strips no types for a Worker under node_modules.
 */

import { parse, TomlDate, TomlError } from "smol-toml";

/**
 * @typedef {{ line: number, column: number, message: string, lineText: string }} SyntaxProblem
 * @typedef {[path: string, entries: unknown[]]} Batch Consecutive entries of one long list.
 * @typedef {{ document?: unknown, problem?: SyntaxProblem, batches: Iterable<Batch> }} Parsed
 * @typedef {{ batches: (Batch | string)[] } | Omit<Parsed, "batches"> | "heap too small"} Reply
 */

/** Bytes of heap that parsing takes for each byte of the file. */
export const HEAP_PER_BYTE = 20;

/** Batches in one message from the Worker, which the main thread takes in without a pause. */
const BATCHES_PER_REPLY = 128;

/** Entries that the schema checks in about a millisecond, before V8 has optimized that code. */
const BATCH = 16;

/**
 * Decodes UTF-8, or UTF-16 with a byte-order mark, and ends all lines with LF.
 * @param {Uint8Array} bytes
 */
export function decodeText(bytes) {
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.subarray(0, 2).join()];
  return new TextDecoder(encoding).decode(bytes).replace(/\r\r?\n|\r/g, "\n");
}

/**
 * Leaves the lists at the dotted paths `longLists` empty, and gives their entries as `batches`.
 * @param {string} text
 * @param {readonly string[]} longLists
 * @returns {Parsed}
 */
export function parseToml(text, longLists) {
  try {
    const document = parse(text, { integersAsBigInt: "asNeeded" });
    const lists = longLists.map((path) => {
      const list = path.split(".").reduce((table, key) => Object(table)[key], document);
      return { path, entries: Array.isArray(list) ? list.splice(0) : [] };
    });
    return { document, batches: batchesOf(lists) };
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const { line, column, message } = error;
    const lineText = text.split("\n", line)[line - 1] ?? "";
    return { problem: { line, column, message, lineText }, batches: [] };
  }
}

/**
 * @param {{ path: string, entries: unknown[] }[]} lists
 * @returns {Generator<Batch>}
 */
function* batchesOf(lists) {
  for (const { path, entries } of lists) {
    // Taking entries from the end frees each batch once it is checked, and moves no others.
    for (entries.reverse(); entries.length > 0;) yield [path, entries.splice(-BATCH).reverse()];
  }
}

/**
 * JSON crosses to the main thread three times as fast as objects do, and can be parsed in slices.
 * @param {Batch} batch
 */
function pack(batch) {
  try {
    return JSON.stringify(batch);
  } catch {
    // The batch has a BigInt.
    return batch;
  }
}

/** @param {{ bytes: Uint8Array, longLists: string[] }} request */
async function serve({ bytes, longLists }) {
  /** @type {(reply: Reply) => void} */
  const reply = Object(self).postMessage;
  const { getHeapStatistics } = await import("node:v8");
  if (HEAP_PER_BYTE * bytes.length > getHeapStatistics().heap_size_limit) {
    return reply("heap too small");
  }
  // No key takes a date, so a date must not arrive as text, which the schema might accept.
  Object(TomlDate.prototype).toJSON = () => null;
  const { batches, ...result } = parseToml(decodeText(bytes), longLists);
  const packed = [];
  for (const batch of batches) {
    if (packed.push(pack(batch)) === BATCHES_PER_REPLY) reply({ batches: packed.splice(0) });
  }
  reply({ batches: packed });
  reply(result);
}

if ("WorkerGlobalScope" in globalThis) {
  addEventListener("message", (event) => serve(/** @type {MessageEvent} */ (event).data));
}
