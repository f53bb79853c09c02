/** Growth of the typed arrays that tables are made of. */

type Column = Uint8Array | Uint16Array | Int32Array | Uint32Array | Float64Array;

/** No slot, row or entry. */
export const NONE = -1;

/** The highest entry limit that a table supports: slot numbers have 24 bits. */
export const MAX_TABLE_SIZE = 16_000_000;

/** The rows that a column grows to. Beyond the last, it doubles. */
const STEPS = [64, 2048, 1 << 16, 1 << 22];

/**
 * `column`, or a longer copy, with room for row number `row` of `width` elements. The steps are
 * large because the system commits only the pages that are written, while copying a big column
 * would stall forwarding.
 */
export function withRow<T extends Column>(column: T, row: number, width = 1): T {
  if ((row + 1) * width <= column.length) return column;
  const rows = STEPS.find((step) => step > row) ?? 2 ** (32 - Math.clz32(row));
  const size = rows * width * column.BYTES_PER_ELEMENT;
  // V8 counts any other buffer as if it were all in use, and would collect garbage for each column.
  const buffer = rows > STEPS.at(-2)! ? new SharedArrayBuffer(size) : new ArrayBuffer(size);
  const longer = new (column.constructor as new (buffer: ArrayBufferLike) => T)(buffer);
  longer.set(column);
  return longer;
}
