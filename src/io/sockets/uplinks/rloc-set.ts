/** The state of each RLOC, and which of them are in use. */

import type { Clock } from "../../../host/clock.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { type Address, type Family, isAmong } from "../../../wire/address.ts";

/** What the machine says of an RLOC. */
export type Condition =
  | "up"
  | "absent"
  | "tentative"
  | "duplicate"
  | "link down"
  | "no carrier"
  | "no route";

/** "silent": nothing answers through it. "settling": it is back, and must stay so for a while. */
export type RlocState = Condition | "silent" | "settling";

/** While another RLOC serves, one that returns must stay up this long, and within this rate. */
const SETTLING_TIME = 400;
const RETURN_RATE = { perSecond: 0.2, burst: 8 };

/** How long a loss is remembered. In this time, the resolver has been asked through the RLOC again. */
const UNSTABLE_TIME = 5000;

export class Rloc {
  readonly address: Address;
  state: RlocState = "up";
  condition: Condition = "up";
  /**
   * One for each working link that has it. A spell ends when the address, the link or its carrier is
   * lost, however briefly. Rounds are too far apart to see every flap, and Linux may tell of a
   * carrier's changes only once a second.
   */
  linkEpochs: readonly string[] = [];
  /** The name of the link that has it, or had it last. */
  link: string | undefined;
  /** Of its way out. */
  mtu: number;
  upSince = 0;
  /** When its condition was last known to be other than up. */
  lostAt = -Infinity;
  /** It is lost, or was lately, so its routes may come and go at any moment. */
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
  /** The addresses of those that are up, or were last if none is. A new array after each change. */
  live: readonly Address[];
  /** The largest among those. */
  mtu: number;
  readonly #clock: Clock;
  /** As of the last update. */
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

  /** Those to send from: the ones that are up, or else those that could be, or else all. */
  sources(family: Family): Rloc[] {
    const all = this.all.filter(({ address }) => address.family === family);
    const up = all.filter(({ state }) => state === "up");
    if (up.length > 0) return up;
    const working = all.filter(({ condition }) => condition === "up");
    return working.length > 0 ? working : all;
  }

  /** The next `update` holds nothing against an RLOC that was down before. */
  forget(): void {
    for (const rloc of this.all) rloc.state = "up";
    this.#linkEpochs.clear();
  }

  /** Takes in the conditions. A loss counts at once, and the last RLOC is never held back. */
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
      // One that was down could get no answers, which says nothing of its uplink.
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
