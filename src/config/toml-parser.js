// @ts-check
/**
 * From a file's bytes to TOML values, on the main thread or as the code of a Worker. This file is
 * JavaScript since Deno strips no types for a Worker under node_modules.
 */

import { parse, TomlDate, TomlError } from "smol-toml";

/**
 * @typedef {{ line: number, column: number, message: string, lineText: string }} SyntaxProblem
 * @typedef {[path: string, entries: unknown[]]} Batch Consecutive entries of one long list.
 * @typedef {{ document?: unknown, problem?: SyntaxProblem, batches: Iterable<Batch | string> }} Parsed
 *   A batch may be packed as JSON.
 * @typedef {Omit<Parsed, "batches"> & { batches: (Batch | null)[], lines: Uint8Array }} Packed
 *   Each batch that is `null` is the next line of JSON in `lines`.
 * @typedef {Packed | "heap too small"} Reply
 */

/** Bytes of heap that parsing takes for each byte of the file, at most. */
export const HEAP_PER_BYTE = 20;

/** Entries that the schema checks in about a millisecond, before V8 has optimized that code. */
const BATCH = 16;

// No key takes a date, so a date must not be packed as text, which the schema might accept.
Object(TomlDate.prototype).toJSON = () => null;

/** Starts each entry of the one list that may have a million. */
const MAPPING = "\n[[server.mappings]]\n";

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
  const inPieces = longLists.includes("server.mappings") && parseInPieces(text, longLists);
  return inPieces || parseWhole(text, longLists);
}

/**
 * The parser's objects for a million mappings would take 1.5 GB, and most of the time would go into
 * collecting garbage. So a run of mappings is parsed a batch at a time. Returns nothing for a file
 * that has an error, or other tables between its mappings.
 * @param {string} text
 * @param {readonly string[]} longLists
 * @returns {Parsed | undefined}
 */
function parseInPieces(text, longLists) {
  const [first, last] = [text.indexOf(MAPPING), text.lastIndexOf(MAPPING)];
  const head = first < last && parseWhole(text.slice(0, first), []).document;
  if (!head || Object(head).server?.mappings) return undefined;
  const packed = [];
  for (let start = first, end = first; start < last; start = end) {
    for (let count = 0; count < BATCH && end < last; count++) end = text.indexOf(MAPPING, end + 1);
    const { server, ...otherTables } = Object(parseWhole(text.slice(start, end), []).document);
    const { mappings, ...otherKeys } = Object(server);
    if (!mappings || Object.keys({ ...otherTables, ...otherKeys }).length > 0) return undefined;
    packed.push(pack(["server.mappings", mappings]));
  }
  const rest = parseWhole(text.slice(0, first) + text.slice(last), longLists);
  if (rest.problem) return undefined;
  const batches = [...rest.batches];
  const at = batches.findIndex(([path]) => path === "server.mappings");
  return { ...rest, batches: [...batches.slice(0, at), ...packed, ...batches.slice(at)] };
}

/**
 * @param {string} text
 * @param {readonly string[]} longLists
 * @returns {Parsed}
 */
function parseWhole(text, longLists) {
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
 * JSON takes far less memory than the parser's objects, and can be parsed in slices.
 * @param {Batch | string} batch
 */
function pack(batch) {
  if (typeof batch === "string") return batch;
  try {
    return JSON.stringify(batch);
  } catch {
    // The batch has a BigInt.
    return batch;
  }
}

/** @param {{ bytes: Uint8Array, longLists: string[] }} request */
async function serve({ bytes, longLists }) {
  /** @type {(reply: Reply, transfer?: Transferable[]) => void} */
  const reply = Object(self).postMessage;
  const { getHeapStatistics } = await import("node:v8");
  if (HEAP_PER_BYTE * bytes.length > getHeapStatistics().heap_size_limit) {
    return reply("heap too small");
  }
  const { batches, ...result } = parseToml(decodeText(bytes), longLists);
  const packed = Array.from(batches, pack);
  // The main thread would pause to take in objects or strings, but gets a buffer without a copy.
  const json = packed.filter((each) => typeof each === "string");
  const lines = new TextEncoder().encode([...json, ""].join("\n"));
  const others = packed.map((each) => typeof each === "string" ? null : each);
  reply({ ...result, batches: others, lines }, [lines.buffer]);
}

if ("WorkerGlobalScope" in globalThis) {
  addEventListener("message", (event) => serve(/** @type {MessageEvent} */ (event).data));
}
