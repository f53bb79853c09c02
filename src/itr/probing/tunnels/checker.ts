/**
 * Checks that packets of full size reach the data port of each locator in use.
 *
 * An RLOC-probe is small and goes to the control port, so it passes a firewall that drops the data,
 * and a path that drops large packets. So each answered RLOC-probe of an agent is followed by a
 * probe of the tunnel's full size (tries.ts). If that is lost, a search finds the largest size that
 * arrives (search.ts). The far end answers in responder.ts. The result is only reported, and moves
 * no traffic.
 */

import { BoundedMap } from "../../../host/bounded-map.ts";
import type { DataPlane } from "../../../host/data-plane.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import type { Checkpoint } from "../../../session/hand-over/checkpoints.ts";
import type { Address, AddressKey } from "../../../wire/address.ts";
import { SMALLEST_TUNNEL_PROBE, tunnelMtu } from "../../../wire/data-header.ts";
import { parseAddress } from "../../../wire/text.ts";
import type { Context } from "../../cache/context.ts";
import { SizeSearch } from "./search.ts";
import { Tries } from "./tries.ts";

/** Checks that begin, of all sound tunnels together. One that misses its turn has another. */
const RATE = { perSecond: 100, burst: 100 };

/** A jumbo frame. */
const LARGEST_PROBE = 9216;

const MAX_TUNNELS = 4096;

/** A fault that no check has found again for this long, or for three rounds, may have been repaired. */
const BELIEVED_FOR = 30_000;

class Tunnel {
  readonly address: Address;
  takesPart = false;
  /** The largest packet that arrives: 0 for none, and Infinity for all that are sent. */
  carries = Infinity;
  /** Infinity during a check. */
  dueAt = 0;
  /** When a check last found that. */
  foundAt = -Infinity;

  constructor(address: Address) {
    this.address = address;
  }
}

export interface TunnelFault {
  readonly address: Address;
  /** The largest outer packet that arrives, or 0. */
  readonly mtu: number;
}

export class TunnelChecker {
  readonly #context: Context;
  readonly #plane: DataPlane;
  readonly #tries: Tries;
  readonly #bucket: TokenBucket;
  readonly #tunnels = new BoundedMap<AddressKey, Tunnel>(MAX_TUNNELS);

  constructor(context: Context, plane: DataPlane) {
    this.#context = context;
    this.#plane = plane;
    this.#tries = new Tries(context, plane);
    this.#bucket = new TokenBucket(context.host.clock);
  }

  /** Without this checkpoint, a successor would look healthy until it has found them again. */
  readonly checkpoint: Checkpoint<"tunnels"> = {
    name: "tunnels",
    early: true,
    save: () =>
      this.#faulty().map(({ address, carries, foundAt }) => [`${address}`, carries, foundAt]),
    restore: (saved, { shift }) => {
      for (const [address, carries, foundAt] of saved) {
        Object.assign(this.#tunnelTo(parseAddress(address)), { carries, foundAt: foundAt + shift });
      }
    },
  };

  stop(): void {
    this.#tries.stop();
  }

  get faults(): TunnelFault[] {
    return this.#faulty().filter(({ address, carries }) => carries < this.#fullSize(address))
      .map(({ address, carries }) => (
        { address, mtu: carries && carries - tunnelMtu(0, address.family) }
      ));
  }

  /** `locator` has answered an RLOC-probe. Only an agent is sent anything further. */
  answered(locator: Address, isAgent: boolean): void {
    const { host: { clock }, settings: { checksTunnels, probeInterval } } = this.#context;
    if (!checksTunnels || probeInterval === undefined) return;
    if (!isAgent) return this.#forget(locator);
    const tunnel = this.#tunnelTo(locator);
    const startedAt = clock.now();
    if (startedAt < tunnel.dueAt || tunnel.carries === Infinity && !this.#bucket.take(RATE)) return;
    tunnel.dueAt = Infinity;
    // The rounds of RLOC-probes are jittered, and each of them should bring a check.
    this.#recheck(tunnel, () => tunnel.dueAt = startedAt + 0.75 * probeInterval);
  }

  #tunnelTo(address: Address): Tunnel {
    const tunnel = this.#tunnels.get(address.key) ?? new Tunnel(address);
    this.#tunnels.set(address.key, tunnel);
    return tunnel;
  }

  /** Another make of router may have taken an agent's place. */
  #forget({ key }: Address): void {
    const tunnel = this.#tunnels.get(key);
    if (tunnel) this.#setTakesPart(tunnel, false);
    this.#tunnels.delete(key);
  }

  #faulty(): Tunnel[] {
    const { host: { clock }, settings: { checksTunnels, probeInterval } } = this.#context;
    if (!checksTunnels || probeInterval === undefined) return [];
    const since = clock.now() - Math.max(BELIEVED_FOR, 3 * probeInterval);
    return [...this.#tunnels.values()]
      .filter(({ carries, foundAt }) => carries !== Infinity && foundAt > since);
  }

  #fullSize(to: Address): number {
    const { host, settings } = this.#context;
    const mtu = tunnelMtu(host.uplinks?.pathMtu(to) ?? host.mtu, to.family);
    return Math.min(mtu, settings.tunnelLimit, LARGEST_PROBE);
  }

  #setTakesPart(tunnel: Tunnel, takesPart: boolean): void {
    // If checks cease, for whatever reason, another make of router may be there by the next round.
    const lifetime = takesPart ? 1.5 * (this.#context.settings.probeInterval ?? 0) : 0;
    if (takesPart || tunnel.takesPart) this.#plane.noteAgent?.(tunnel.address, lifetime);
    tunnel.takesPart = takesPart;
  }

  /** Tries the sizes on both sides of what the tunnel last carried. */
  #recheck(tunnel: Tunnel, end: () => void): void {
    const full = this.#fullSize(tunnel.address);
    const expected = Math.min(tunnel.carries, full);
    const above = expected < full ? [Math.max(expected + 1, SMALLEST_TUNNEL_PROBE)] : [];
    const sizes = expected > 0 ? [...above, expected] : above;
    this.#tries.start(tunnel.address, sizes, expected === 0, ({ heard, arrived }) => {
      if (!heard || arrived !== expected) return this.#search(tunnel, new SizeSearch(), end);
      this.#setTakesPart(tunnel, true);
      tunnel.foundAt = this.#context.host.clock.now();
      end();
    });
  }

  #search(tunnel: Tunnel, search: SizeSearch, end: () => void): void {
    const sizes = search.sizes(this.#fullSize(tunnel.address));
    this.#tries.start(tunnel.address, sizes, true, ({ heard, arrived }) => {
      // The far end has died, which the RLOC-probes tell, or another make of router has taken its place.
      this.#setTakesPart(tunnel, heard);
      if (!heard) return end();
      const carries = search.take(sizes, arrived);
      if (carries === undefined) return this.#search(tunnel, search, end);
      [tunnel.carries, tunnel.foundAt] = [carries, this.#context.host.clock.now()];
      end();
    });
  }
}
