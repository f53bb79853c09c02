/**
 * How many packets are read at once. Those that have been read and not yet sent die with the process,
 * while those in the kernel's queue wait for its successor. So under a holder, packets are taken one
 * by one for as long as that costs little.
 */

/** Above this many packets in a window, which is 25,000 a second, they are read in batches. */
const LIGHT_LOAD = 500;
const WINDOW = 20;

/** A joined frame counts as one packet for each of this many bytes. */
const PACKET_BYTES = 2048;

export class Batching {
  /** Whether each packet is sent on before the next is read. */
  single = false;
  #enabled = false;
  #packets = 0;
  #windowEnd = 0;

  enable(): void {
    this.#enabled = true;
  }

  /** A datagram or a frame of `length` bytes has been read. */
  took(length: number): void {
    if (this.#packets <= LIGHT_LOAD) this.#packets += 1 + (length / PACKET_BYTES | 0);
  }

  /** Call before each round of reads. */
  review(now: number): void {
    if (!this.#enabled) return;
    if (this.#packets > LIGHT_LOAD) this.single = false;
    if (now < this.#windowEnd) return;
    this.single = this.#packets <= LIGHT_LOAD || now > this.#windowEnd + WINDOW;
    this.#packets = 0;
    this.#windowEnd = Math.floor(now) + WINDOW;
  }
}
