/**
 * Decides towards which RLOCs datagrams are joined for UDP GSO. On a virtual link, joined datagrams
 * stay joined until they reach a UDP socket, so a router that reads from a raw socket or with pcap
 * would lose them. "auto" therefore joins only if the kernel segments before the link, if the RLOC
 * is an agent, or if the RLOC's packets come from ports that Linux gives to UDP sockets. Open
 * Overlay Router sends from the data port, and lispers.net from above that range.
 */

import { BoundedMap } from "../../../host/bounded-map.ts";
import type { Clock } from "../../../host/clock.ts";
import type { Address, AddressKey } from "../../../wire/address.ts";
import type { Path } from "../uplinks/paths.ts";

const MAX_RLOCS = 4096;

/** The default of net.ipv4.ip_local_port_range. */
const FIRST_SOCKET_PORT = 32_768;
const LAST_SOCKET_PORT = 60_999;

/**
 * What an RLOC's source ports show. A router that hashes its ports sometimes hits the sockets'
 * range too, so "hashes" is never replaced.
 */
type Sender = "socket" | "data port" | "hashes";

export class GsoPolicy {
  mode: boolean | "auto";
  readonly #senders = new BoundedMap<AddressKey, Sender>(MAX_RLOCS);
  /** Until when each RLOC counts as an agent. */
  readonly #agents = new BoundedMap<AddressKey, number>(MAX_RLOCS);
  readonly #clock: Clock;
  /**
   * The last packet's sender and kind of port. Packets come in runs, so this saves most lookups.
   */
  #last: Address | undefined;
  #lastSign: Sender | undefined;

  constructor(clock: Clock, mode: boolean | "auto") {
    this.#clock = clock;
    this.mode = mode;
  }

  /** A packet has come to `dataPort`. */
  note(from: Address, sourcePort: number, dataPort: number): void {
    const inRange = sourcePort >= FIRST_SOCKET_PORT && sourcePort <= LAST_SOCKET_PORT;
    const sign = sourcePort === dataPort ? "data port" : inRange ? "socket" : "hashes";
    if (from === this.#last && sign === this.#lastSign) return;
    this.#last = from;
    this.#lastSign = sign;
    if (sign !== "socket") this.#agents.delete(from.key);
    const known = this.#senders.get(from.key);
    if (known !== sign && known !== "hashes") this.#senders.set(from.key, sign);
  }

  /** See `DataPlane.noteAgent`. */
  noteAgent(rloc: Address, lifetime: number): void {
    this.#last = undefined;
    this.#agents.set(rloc.key, this.#clock.now() + lifetime);
    if (lifetime === 0 && this.#senders.get(rloc.key) === "socket") this.#senders.delete(rloc.key);
  }

  allows({ to, cutsUp }: Pick<Path, "to" | "cutsUp">): boolean {
    if (this.mode !== "auto") return this.mode;
    return cutsUp || this.#senders.get(to.key) === "socket" ||
      (this.#agents.get(to.key) ?? -Infinity) > this.#clock.now();
  }
}
