/** What is remembered of the flows whose packets the kernel has been asked about. */

import { BoundedMap } from "../../../host/bounded-map.ts";
import { isHeadless, type Tuple, tupleKey } from "../../../wire/tuple.ts";

/** How long after its entry was deleted a flow's packets may still come out of a queue. */
export const STRAGGLING = 5000;
const MAX_RECENT = 4096;

/** For how long, and in how many direct-mapped slots. A collision costs one more question. */
const [LEFT_ALONE, SLOTS] = [1000, 4096];

export class FlowMemory {
  readonly #recent = new BoundedMap<string, { before: Tuple; at: number }>(MAX_RECENT);
  readonly #flows = new Int32Array(SLOTS);
  readonly #until = new Float64Array(SLOTS);
  #lastKey = "";

  /** A fragment without a transport header gets the key of the packet before it, if that fits. */
  keyOf(packet: Uint8Array, tuple: Tuple): string {
    const pair = `${tuple.source} ${tuple.destination} `;
    if (isHeadless(packet) && this.#lastKey.startsWith(pair)) return this.#lastKey;
    return this.#lastKey = pair + tupleKey(tuple);
  }

  /** `before` is what the packets with `key` were before NAT. */
  remember(key: string, before: Tuple, now: number): void {
    this.#recent.set(key, { before, at: now });
  }

  recall(key: string, now: number): Tuple | undefined {
    const known = this.#recent.get(key);
    return known && now - known.at < STRAGGLING ? known.before : undefined;
  }

  /** Nothing can be done for the flow with this hash, so its packets need not be looked at. */
  leaveAlone(flow: number, now: number): void {
    this.#flows[flow & SLOTS - 1] = flow;
    this.#until[flow & SLOTS - 1] = now + LEFT_ALONE;
  }

  /** Allocates nothing. */
  isLeftAlone(flow: number, now: number): boolean {
    return this.#flows[flow & SLOTS - 1] === flow && now < this.#until[flow & SLOTS - 1];
  }
}
