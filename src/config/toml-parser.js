// @ts-check
/**
 * From a file's bytes to TOML values, on the main thread or as the code of a Worker. This file is
 * JavaScript since Deno strips no types for a Worker under node_modules.
 */

import { parse, TomlError } from "smol-toml";

/**
 * @typedef {{ line: number, column: number, message: string, lineText: string }} SyntaxProblem
 * @typedef {[path: string, entries: unknown[]]} Batch Consecutive entries of one long list.
 * @typedef {{ document?: unknown, problem?: SyntaxProblem, batches: Iterable<Batch> }} Parsed
 */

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

// As a Worker, it queues the batches on `port`, where the main thread takes them one at a time.
if ("WorkerGlobalScope" in globalThis) {
  addEventListener("message", (event) => {
    const { bytes, longLists, port } = /** @type {MessageEvent} */ (event).data;
    const { batches, ...result } = parseToml(decodeText(bytes), longLists);
    for (const batch of batches) port.postMessage(batch);
    Object(self).postMessage(result);
    close();
  });
}
