/** Copies of the latest redirected packets, in a ring. Adding one allocates nothing. */

import { type Packet, packetOf, withBytes } from "../../host/data-plane.ts";
import { copyOf, NO_BYTES } from "../../wire/bytes.ts";
import type { Peer } from "./peer-list.ts";

const MAX_PACKETS = 4096;
const MAX_BYTES = 4 << 20;

/** `ip` counts from the first byte that was ever written. */
interface Copy extends Packet {
  peer: Peer | undefined;
}

export class Unacknowledged {
  #bytes = NO_BYTES;
  #copies: Copy[] = [];
  #count = 0;
  #written = 0;

  /** Returns the packet's number, from 1 on. */
  add({ bytes, ip, length, instance, sender }: Packet, peer: Peer): number {
    if (this.#count === 0) this.#allocate();
    const left = MAX_BYTES - this.#written % MAX_BYTES;
    if (length > left) this.#written += left;
    const ring = this.#bytes;
    const at = this.#written % MAX_BYTES;
    for (let i = 0; i < length; i++) ring[at + i] = bytes[ip + i];
    const copy = this.#copies[++this.#count % MAX_PACKETS];
    copy.ip = this.#written;
    copy.length = length;
    copy.instance = instance;
    copy.sender = sender;
    copy.peer = peer;
    this.#written += length;
    return this.#count;
  }

  /** The packets for `peer` with a number above `after` and up to `last`, as far as they are still here. */
  between(peer: Peer, after: number, last: number): Packet[] {
    const packets: Packet[] = [];
    for (let number = Math.max(after, this.#count - MAX_PACKETS) + 1; number <= last; number++) {
      const copy = this.#copies[number % MAX_PACKETS];
      if (copy.peer !== peer || this.#written - copy.ip > MAX_BYTES) continue;
      const at = copy.ip % MAX_BYTES;
      packets.push(withBytes(copy, copyOf(this.#bytes, at, at + copy.length)));
    }
    return packets;
  }

  #allocate(): void {
    this.#bytes = new Uint8Array(MAX_BYTES);
    this.#copies = Array.from(
      { length: MAX_PACKETS },
      () => ({ ...packetOf(NO_BYTES), peer: undefined }),
    );
  }
}
