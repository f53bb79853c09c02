/**
 * Decides how many packets are read at once. A packet that has been read and not yet sent is lost
 * in a crash, while a packet in the kernel's queue waits for the next daemon. So a supervised
 * daemon reads packets one at a time while the load is light.
 */

/** Above this many packets in one window, which is 25,000 a second, packets are read in batches. */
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
