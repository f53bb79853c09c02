/**
 * One buffer for all packet memory. Moving bytes within one buffer needs no view, and so no
 * allocation. The system commits only the pages that are used.
 */

const SIZE = 8 << 20;
const ALIGNMENT = 64;

export class Arena {
  readonly bytes: Uint8Array<ArrayBuffer>;
  readonly view: DataView;
  #used = 0;
  #low = 0;
  #high = 0;

  constructor(size: number = SIZE) {
    this.bytes = new Uint8Array(size);
    this.view = new DataView(this.bytes.buffer);
  }

  /** Reserves `size` bytes for good, and returns their offset. */
  claim(size: number): number {
    const start = this.#used;
    this.#used += Math.ceil(size / ALIGNMENT) * ALIGNMENT;
    if (this.#used > this.bytes.length) throw new RangeError("the packet arena is too small");
    return start;
  }

  /** The bytes from `offset` on, to hand to a system call. */
  from(offset: number): Uint8Array<ArrayBuffer> {
    return this.bytes.subarray(offset);
  }

  /** Copies a range of any array to `offset`. */
  put(offset: number, source: Uint8Array, start: number, end: number): void {
    if (source === this.bytes) source.copyWithin(offset, start, end);
    else if (end - start === source.length) this.bytes.set(source, offset);
    else this.bytes.set(source.subarray(start, end), offset);
  }

  /** Writes at `at` a C pointer to `offset`. */
  putPointer(at: number, offset: number): void {
    if (this.#high === 0 && this.#low === 0) {
      const base = Deno.UnsafePointer.value(Deno.UnsafePointer.of(this.bytes));
      this.#low = Number(base & 0xffffffffn);
      this.#high = Number(base >> 32n);
    }
    const low = this.#low + offset;
    this.view.setUint32(at, low, true);
    this.view.setUint32(at + 4, low > 0xffffffff ? this.#high + 1 : this.#high, true);
  }
}
