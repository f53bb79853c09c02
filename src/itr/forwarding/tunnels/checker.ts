/**
 * Checks that packets of full size reach the data port of each locator in use. An RLOC-probe is
 * small and goes to the control port, so it shows neither. The result is only reported.
 */

import type { DataPlane } from "../../../host/data-plane.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import type { Address } from "../../../wire/address.ts";
import { SMALLEST_TUNNEL_PROBE, tunnelMtu } from "../../../wire/data-header.ts";
import type { MapReply } from "../../../wire/map-reply.ts";
import { MINUTE } from "../../../wire/record.ts";
import type { Context } from "../../context.ts";
import type { Probed } from "../rloc-prober.ts";
import { SizeSearch } from "./search.ts";
import { Tries } from "./tries.ts";

/** Who leaves so many questions open takes no part, and is seldom asked again. */
const QUESTIONS = 3;
const ASK_AGAIN = 10 * MINUTE;

/** Checks that begin, of all locators together. One that misses its turn has another. */
const RATE = { perSecond: 100, burst: 100 };

/** A jumbo frame. */
const LARGEST_PROBE = 9216;

class Tunnel {
  takesPart = false;
  openQuestions = 0;
  /** The largest packet that arrives: 0 for none, and Infinity for all that are sent. */
  carries = Infinity;
  /** Infinity during a check. */
  dueAt = 0;
}

export interface TunnelFault {
  readonly address: Address;
  /** The largest outer packet that arrives, or 0. */
  readonly mtu: number;
}

export class TunnelChecker {
  readonly #context: Context;
  readonly #tries: Tries;
  readonly #bucket: TokenBucket;
  readonly #tunnels = new WeakMap<Probed, Tunnel>();

  constructor(context: Context, plane: DataPlane) {
    this.#context = context;
    this.#tries = new Tries(context.host, plane);
    this.#bucket = new TokenBucket(context.host.clock);
  }

  stop(): void {
    this.#tries.stop();
  }

  takeReply(reply: MapReply): boolean {
    return this.#tries.takeReply(reply);
  }

  faultsOf(locators: Iterable<Probed>): TunnelFault[] {
    const faults: TunnelFault[] = [];
    for (const locator of this.#context.settings.checksTunnels ? locators : []) {
      const { address, up, inUse } = locator;
      const carries = this.#tunnels.get(locator)?.carries ?? Infinity;
      if (!up || !inUse || carries === Infinity || carries >= this.#fullSize(address)) continue;
      faults.push({ address, mtu: carries && carries - tunnelMtu(0, address.family) });
    }
    return faults;
  }

  /** `locator` has answered an RLOC-probe. */
  answered(locator: Probed): void {
    const { host: { clock }, settings: { checksTunnels, probeInterval } } = this.#context;
    if (!checksTunnels || probeInterval === undefined) return;
    const tunnel = this.#tunnels.get(locator) ?? new Tunnel();
    this.#tunnels.set(locator, tunnel);
    const startedAt = clock.now();
    if (startedAt < tunnel.dueAt || !this.#bucket.take(RATE)) return;
    tunnel.dueAt = Infinity;
    // The rounds of RLOC-probes are jittered, and each of them should bring a check.
    const end = (): void => {
      const pause = tunnel.openQuestions >= QUESTIONS ? ASK_AGAIN : 0.75 * probeInterval;
      tunnel.dueAt = startedAt + pause;
    };
    if (tunnel.takesPart) this.#recheck(locator.address, tunnel, end);
    else this.#ask(locator.address, tunnel, end);
  }

  #fullSize(to: Address): number {
    const { host, settings } = this.#context;
    const mtu = tunnelMtu(host.uplinks?.pathMtu(to) ?? host.mtu, to.family);
    return Math.min(mtu, settings.tunnelLimit, LARGEST_PROBE);
  }

  /** Only who says that it answers probes gets one on its data port. */
  #ask(to: Address, tunnel: Tunnel, end: () => void): void {
    this.#tries.start(to, [], true, ({ heard }) => {
      tunnel.takesPart = heard;
      tunnel.openQuestions = heard ? 0 : tunnel.openQuestions + 1;
      if (heard) return this.#recheck(to, tunnel, end);
      if (tunnel.openQuestions >= QUESTIONS) tunnel.carries = Infinity;
      end();
    });
  }

  /** Tries the sizes on both sides of what the tunnel last carried. */
  #recheck(to: Address, tunnel: Tunnel, end: () => void): void {
    const full = this.#fullSize(to);
    const expected = Math.min(tunnel.carries, full);
    const above = expected < full ? [Math.max(expected + 1, SMALLEST_TUNNEL_PROBE)] : [];
    const sizes = expected > 0 ? [...above, expected] : above;
    this.#tries.start(to, sizes, expected === 0, ({ heard, arrived }) => {
      if (heard && arrived === expected) end();
      else this.#search(to, tunnel, new SizeSearch(), end);
    });
  }

  #search(to: Address, tunnel: Tunnel, search: SizeSearch, end: () => void): void {
    const sizes = search.sizes(this.#fullSize(to));
    this.#tries.start(to, sizes, true, ({ heard, arrived }) => {
      // It has died, which the RLOC-probes tell, or another make of router has taken its place.
      tunnel.takesPart = heard;
      const carries = heard ? search.take(sizes, arrived) : tunnel.carries;
      if (carries === undefined) return this.#search(to, tunnel, search, end);
      tunnel.carries = carries;
      end();
    });
  }
}
