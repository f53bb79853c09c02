/**
 * Growth of the typed arrays that tables are made of.
 *
 * The system may refuse memory, as under RLIMIT_DATA or RLIMIT_AS, and V8 ends the process if its
 * own heap then cannot grow. So a table that can get large asks `mayGrow` first, and is full if the
 * answer is no. That leaves a reserve for the heap and for the small tables. Every table grows
 * before it changes anything, so an allocation that fails all the same leaves the table whole.
 */

type Column = Uint8Array | Uint16Array | Int32Array | Uint32Array | Float64Array;

/** No slot, row or entry. */
export const NONE = -1;

/** The highest entry limit that a table supports: slot numbers have 24 bits. */
export const MAX_TABLE_SIZE = 16_000_000;

/** The map-cache evicts before a heap is full, so that a block of another size still finds room. */
export const MARGIN = 9 / 8;

/** The rows that a column grows to, before it takes `LARGE_STEP` or doubles. */
const STEPS = [64, 2048, 1 << 16];

/**
 * The system commits only the pages that are written, while copying a big column would stall
 * forwarding. But a limit counts every page, so this step needs `AMPLE` bytes to be free.
 */
const LARGE_STEP = 1 << 22;
const AMPLE = 1 << 30;

const RESERVE = 32 << 20;

/** The bytes in one row of all the columns that grow together, at most. */
const WIDEST_ROW = 64;

/** The fewest bytes that a table has been refused. Only `isMemoryShort` asks for as many again. */
let refused = Infinity;

/** The number of rows for columns that have no room for row number `row`. */
export function rowsFor(row: number): number {
  return row >= STEPS.at(-1)! && row < LARGE_STEP && hasMemory(AMPLE) ? LARGE_STEP : leastRows(row);
}

/** Whether columns can grow to hold row number `row`, and leave the reserve free. */
export function mayGrow(row: number): boolean {
  if (row < STEPS[1]) return true;
  const bytes = leastRows(row) * WIDEST_ROW + RESERVE;
  if (bytes < refused && !hasMemory(bytes)) refused = bytes;
  return bytes < refused;
}

/** Whether a table has been refused memory that the system still does not give. */
export function isMemoryShort(askAgain: boolean): boolean {
  if (askAgain && refused < Infinity && hasMemory(refused)) refused = Infinity;
  return refused < Infinity;
}

/** `column`, or a longer copy, with room for row number `row` of `width` elements. */
export function withRow<T extends Column>(column: T, row: number, width = 1): T {
  return (row + 1) * width <= column.length ? column : withRows(column, rowsFor(row) * width);
}

/** `column`, or a copy with `rows` elements. Throws a `RangeError` if there is no memory. */
export function withRows<T extends Column>(column: T, rows: number): T {
  if (rows <= column.length) return column;
  const size = rows * column.BYTES_PER_ELEMENT;
  if (size >= refused) throw new RangeError(`no memory for a column of ${size} bytes`);
  try {
    // V8 counts any other buffer as if it were all in use, and would collect garbage for each column.
    const buffer = rows >= LARGE_STEP ? new SharedArrayBuffer(size) : new ArrayBuffer(size);
    const longer = new (column.constructor as new (buffer: ArrayBufferLike) => T)(buffer);
    longer.set(column);
    return longer;
  } catch (error) {
    refused = size;
    throw error;
  }
}

function leastRows(row: number): number {
  return STEPS.find((step) => step > row) ?? 2 ** (32 - Math.clz32(row));
}

/** Whether the system would give this many more bytes. */
export let hasMemory: (bytes: number) => boolean = canResize;

/** V8 counts a buffer as in use, and collects all garbage after a large trial, which takes 30 ms. */
export function setMemoryTrial(trial: (bytes: number) => boolean): void {
  hasMemory = trial;
}

/** A `resize` fails at once, where a plain allocation would first collect garbage four times. */
function canResize(bytes: number): boolean {
  let trial: ArrayBuffer | undefined;
  try {
    (trial = new ArrayBuffer(0, { maxByteLength: bytes })).resize(bytes);
    return true;
  } catch {
    return false;
  } finally {
    trial?.transferToFixedLength(0);
  }
}
