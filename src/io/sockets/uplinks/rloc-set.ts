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
const SETTLING_TIME = 500;
const RETURN_RATE = { perSecond: 0.2, burst: 8 };

export class Rloc {
  readonly address: Address;
  state: RlocState = "up";
  condition: Condition = "up";
  /** The name of the link that has it, or had it last. */
  link: string | undefined;
  /** Of its way out. */
  mtu: number;
  upSince = 0;
  readonly returns: TokenBucket;

  constructor(clock: Clock, address: Address, mtu: number) {
    this.address = address;
    this.mtu = mtu;
    this.returns = new TokenBucket(clock);
  }
}

export class RlocSet {
  readonly all: readonly Rloc[];
  /** The addresses of those that are up, or of all if none is. A new array after each change. */
  live: readonly Address[];
  /** The largest among those. */
  mtu: number;
  readonly #clock: Clock;

  constructor(clock: Clock, addresses: readonly Address[], mtu: number) {
    this.#clock = clock;
    this.all = addresses.map((address) => new Rloc(clock, address, mtu));
    this.live = addresses;
    this.mtu = mtu;
  }

  get(address: Address): Rloc | undefined {
    return this.all.find((each) => each.address.equals(address));
  }

  /** Those to send from: the ones that are up, or else all of that family. */
  sources(family: Family): Rloc[] {
    const all = this.all.filter(({ address }) => address.family === family);
    const up = all.filter(({ state }) => state === "up");
    return up.length > 0 ? up : all;
  }

  /** The next `update` holds nothing against an RLOC that was down before. */
  forget(): void {
    for (const rloc of this.all) rloc.state = "up";
  }

  /** Takes in the conditions. A loss counts at once, and the last RLOC is never held back. */
  update(silent: readonly Address[]): void {
    const now = this.#clock.now();
    for (const rloc of this.all) if (rloc.condition !== "up") rloc.state = rloc.condition;
    const isSilent = ({ address }: Rloc): boolean => isAmong(silent, address);
    const working = this.all.filter(({ condition }) => condition === "up");
    for (const rloc of working.toSorted((a, b) => +isSilent(a) - +isSilent(b))) {
      const covered = working.some((other) =>
        other !== rloc && other.state === "up" && !isSilent(other) &&
        other.address.family === rloc.address.family
      );
      if (!covered) rloc.state = "up";
      else if (isSilent(rloc)) rloc.state = "silent";
      else if (rloc.state === "settling") {
        const settled = now - rloc.upSince >= SETTLING_TIME && rloc.returns.take(RETURN_RATE);
        if (settled) rloc.state = "up";
      } else if (rloc.state !== "up") [rloc.state, rloc.upSince] = ["settling", now];
    }
    const up = this.all.filter(({ state }) => state === "up");
    const used = up.length > 0 ? up : this.all;
    const live = used.map(({ address }) => address);
    this.mtu = Math.max(...used.map(({ mtu }) => mtu));
    if (`${live}` !== `${this.live}`) this.live = live;
  }
}
