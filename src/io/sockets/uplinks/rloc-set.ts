/** The state of each RLOC, and which of them are in use. */

import type { Clock } from "../../../host/clock.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { type Address, type Family, isAmong } from "../../../wire/address.ts";

/** An RLOC's condition, by the kernel's addresses, links and routes. */
export type Condition =
  | "up"
  | "absent"
  | "tentative"
  | "duplicate"
  | "link down"
  | "no carrier"
  | "no route";

/**
 * Beyond its condition, an RLOC is "silent" if nothing answers through it, and "settling" if it has
 * come back and must stay up for a while before it is used.
 */
export type RlocState = Condition | "silent" | "settling";

/**
 * While another RLOC is in use, one that comes back must first stay up this long. If it has flapped
 * 8 times in quick succession, it is taken back at most once every 5 s.
 */
const SETTLING_TIME = 400;
const RETURN_RATE = { perSecond: 0.2, burst: 8 };

/**
 * How long an RLOC counts as unstable after a loss. That is enough to ask a resolver through it.
 */
const UNSTABLE_TIME = 5000;

export class Rloc {
  readonly address: Address;
  state: RlocState = "up";
  condition: Condition = "up";
  /**
   * A token for each working link that has the address. The token changes whenever the address, the
   * link or its carrier is lost, however briefly. Tokens are needed since rounds are too far apart
   * to see every flap, and Linux may report carrier changes only once a second.
   */
  linkEpochs: readonly string[] = [];
  /** The name of the link that has the address, or had it last. */
  link: string | undefined;
  /** The MTU of the route that the RLOC's packets take. */
  mtu: number;
  upSince = 0;
  /** When the condition was last known to be other than "up". */
  lostAt = -Infinity;
  /** The RLOC is lost, or was recently, so its routes may come and go at any moment. */
  unstable = false;
  readonly returns: TokenBucket;

  constructor(clock: Clock, address: Address, mtu: number) {
    this.address = address;
    this.mtu = mtu;
    this.returns = new TokenBucket(clock);
  }
}

export class RlocSet {
  readonly all: readonly Rloc[];
  /** The RLOCs that are up, or that were up last if none is. A new array after each change. */
  live: readonly Address[];
  /** The largest MTU among the `live` RLOCs. */
  mtu: number;
  readonly #clock: Clock;
  /** Each RLOC's link epochs at the last update. */
  readonly #linkEpochs = new Map<Rloc, readonly string[]>();

  constructor(clock: Clock, addresses: readonly Address[], mtu: number) {
    this.#clock = clock;
    this.all = addresses.map((address) => new Rloc(clock, address, mtu));
    this.live = addresses;
    this.mtu = mtu;
  }

  get(address: Address): Rloc | undefined {
    return this.all.find((each) => each.address.equals(address));
  }

  /** The RLOCs to send from: those in use, or else those whose condition is up, or else all. */
  sources(family: Family): Rloc[] {
    const all = this.all.filter(({ address }) => address.family === family);
    const up = all.filter(({ state }) => state === "up");
    if (up.length > 0) return up;
    const working = all.filter(({ condition }) => condition === "up");
    return working.length > 0 ? working : all;
  }

  /** Forgets past losses, so that the next `update` lets no RLOC wait in "settling". */
  forget(): void {
    for (const rloc of this.all) rloc.state = "up";
    this.#linkEpochs.clear();
  }

  /**
   * Derives the states from the conditions. A loss counts at once. An RLOC that comes back is used
   * at once if no other is in use.
   */
  update(silent: readonly Address[]): void {
    const now = this.#clock.now();
    for (const rloc of this.all) {
      const before = this.#linkEpochs.get(rloc) ?? [];
      const flapped = before.length > 0 && !before.some((epoch) => rloc.linkEpochs.includes(epoch));
      this.#linkEpochs.set(rloc, rloc.linkEpochs);
      if (rloc.condition !== "up") rloc.state = rloc.condition;
      else if (flapped) [rloc.state, rloc.upSince] = ["settling", now];
      if (rloc.condition !== "up" || flapped) rloc.lostAt = now;
      rloc.unstable = now - rloc.lostAt < UNSTABLE_TIME;
    }
    const isSilent = ({ address }: Rloc): boolean => isAmong(silent, address);
    const working = this.all.filter(({ condition }) => condition === "up");
    const serving = working.filter((rloc) => rloc.state === "up" && !isSilent(rloc));
    for (const rloc of working) {
      const { family } = rloc.address;
      const heard = working.some((other) => other.address.family === family && !isSilent(other));
      const unheard = isSilent(rloc) && heard;
      // An RLOC that was down recently could get no answers, so its silence says nothing of its
      // uplink.
      if (unheard && !rloc.unstable) rloc.state = "silent";
      else if (!unheard && (serving.length === 0 || rloc.state === "up")) rloc.state = "up";
      else if (rloc.state !== "settling") [rloc.state, rloc.upSince] = ["settling", now];
      else if (!unheard && now - rloc.upSince >= SETTLING_TIME && rloc.returns.take(RETURN_RATE)) {
        rloc.state = "up";
      }
    }
    const live = this.all.filter(({ state }) => state === "up").map(({ address }) => address);
    if (live.length > 0 && `${live}` !== `${this.live}`) this.live = live;
    const used = this.all.filter(({ address }) => isAmong(this.live, address));
    this.mtu = Math.max(...used.map(({ mtu }) => mtu));
  }
}
