/** For each destination: the RLOC to send from, the link to leave by, and the path's MTU. */

import { BoundedMap } from "../../../host/bounded-map.ts";
import type { Clock } from "../../../host/clock.ts";
import { TokenBucket } from "../../../host/token-bucket.ts";
import { type Address, type AddressKey, type Family, isAmong } from "../../../wire/address.ts";
import { LEAST_MTU, MAX_PACKET } from "../../../wire/ip.ts";
import { routeTo } from "../../linux/netlink/routes.ts";
import { SystemError } from "../../system-error.ts";
import type { Rloc, RlocSet } from "./rloc-set.ts";
import { ANYWHERE, type Egress, type LinkSnapshot } from "./link-snapshot.ts";

/** The limit for paths by destination. Paths for answers from a given RLOC have the same again. */
const MAX_PATHS = 16_384;

/** Above this rate, known paths are not looked up again, and new ones copy the default route's. */
const LOOKUP_RATE = { perSecond: 500, burst: 500 };

/** RFC 1191 section 6.3 and RFC 8201 section 4. It is the kernel's default too. */
const LEARNED_LIFETIME = 600_000;

/** For an MTU from our own kernel: a link has changed, which the next snapshot will show. */
const LOCAL_LIFETIME = 1000;

export class Path {
  readonly to: Address;
  source: Address;
  /** The index of the link that packets must be sent through, or 0 to leave that to the kernel. */
  link = 0;
  /** `link` is not the kernel's own choice, so a TCP connection must be bound to it. */
  forced = false;
  mtu: number;
  /** The MTU of the path's first link. */
  linkMtu: number;
  /** The kernel segments joined datagrams before they reach the first link. */
  cutsUp = false;
  /** The MTU from an ICMP error, if the kernel has stored that for another route, or not at all. */
  learned: { readonly mtu: number; readonly until: number } | undefined = undefined;
  /** The number of the snapshot in which the path was looked up. */
  round = -1;
  /** Like `round`, or the snapshot in which the path was copied from the default route's. */
  guessedIn = -1;

  constructor(to: Address, source: Address, mtu: number) {
    this.to = to;
    this.source = source;
    this.mtu = this.linkMtu = mtu;
  }
}

export class Paths {
  /** Our RLOCs that the database names. A decapsulation filter knows a site by these addresses. */
  locators: readonly Address[] = [];

  readonly #clock: Clock;
  readonly #rlocs: RlocSet;
  readonly #budget: TokenBucket;
  readonly #chosen = new BoundedMap<AddressKey, Path>(MAX_PATHS);
  readonly #answering = new BoundedMap<string, Path>(MAX_PATHS);
  readonly #defaults = new Map<Family | Rloc, Path>();
  #snapshot: LinkSnapshot | undefined;
  #round = 0;
  /** Paths from before this round may name an RLOC that is no longer in use. */
  #validFrom = 0;
  /** The last path used. Packets come in runs, so this saves most lookups. */
  #last: Path | undefined;

  constructor(clock: Clock, rlocs: RlocSet) {
    this.#clock = clock;
    this.#rlocs = rlocs;
    this.#budget = new TokenBucket(clock);
  }

  /** Each path is looked up again when it is next used. */
  renew(snapshot: LinkSnapshot, rlocsChanged: boolean): void {
    this.#snapshot = snapshot;
    this.#round++;
    if (rlocsChanged) this.#validFrom = this.#round;
    this.#last = undefined;
  }

  /** Allocates only for a destination's first packet after each snapshot. */
  to(to: Address): Path {
    if (this.#last?.to === to) return this.#last;
    const known = this.#chosen.get(to.key);
    if (known?.round === this.#round) return this.#last = known;
    const affordable = this.#budget.take(LOOKUP_RATE);
    if (!affordable && known && known.guessedIn >= this.#validFrom) return known;
    const path = known ?? this.#newPath(to);
    this.#chosen.set(to.key, path);
    if (affordable) return this.#last = this.#lookUp(path, this.#rlocs.sources(to.family));
    // The copied path is stored too, so that an ICMP error can lower its MTU.
    const { source, link, forced, mtu, linkMtu } = this.usual(to.family);
    return Object.assign(path, { source, link, forced, mtu, linkMtu, guessedIn: this.#round });
  }

  /** Like `to`, but undefined for a destination that has not been looked up yet. */
  known(to: Address): Path | undefined {
    return this.#chosen.has(to.key) ? this.to(to) : undefined;
  }

  /** The path for a message that must come from `rloc`. */
  from(rloc: Rloc, to: Address): Path {
    const key = `${rloc.address} ${to}`;
    const known = this.#answering.get(key);
    if (known?.round === this.#round) return known;
    if (!this.#budget.take(LOOKUP_RATE)) return this.usualFrom(rloc);
    const path = known ?? this.#newPath(to);
    this.#answering.set(key, path);
    return this.#lookUp(path, [rloc]);
  }

  /** The path of the default route. */
  usual(family: Family): Path {
    return this.#default(family, family);
  }

  usualFrom(rloc: Rloc): Path {
    return this.#default(rloc, rloc.address.family);
  }

  /**
   * An ICMP error, or the `local` kernel, reports `mtu` for the path to `to`. The report counts
   * only if it lowers the MTU, and not below the family's minimum.
   */
  tooBig(to: Address, mtu: number, local = false): void {
    const path = this.#chosen.get(to.key);
    if (!path || mtu >= path.mtu || mtu < LEAST_MTU[to.family]) return;
    if (this.#budget.take(LOOKUP_RATE)) this.#lookUp(path, this.#rlocs.sources(to.family));
    if (mtu >= path.mtu) return;
    path.learned = { mtu, until: this.#clock.now() + (local ? LOCAL_LIFETIME : LEARNED_LIFETIME) };
    path.mtu = mtu;
  }

  /** Up to `limit` of the paths whose MTU is below that of their first link. */
  narrow(limit: number): Path[] {
    const isNarrow = ({ mtu, linkMtu }: Path): boolean => mtu < linkMtu;
    return this.#chosen.values().filter(isNarrow).take(limit).toArray()
      .filter((path) => this.to(path.to) === path && isNarrow(path));
  }

  #default(owner: Family | Rloc, family: Family): Path {
    let path = this.#defaults.get(owner);
    if (!path) this.#defaults.set(owner, path = this.#newPath(ANYWHERE[family]));
    if (path.round === this.#round) return path;
    return this.#lookUp(path, typeof owner === "number" ? this.#rlocs.sources(family) : [owner]);
  }

  #newPath(to: Address): Path {
    const [{ address, mtu }] = this.#rlocs.sources(to.family);
    return new Path(to, address, mtu);
  }

  #lookUp(path: Path, sources: readonly Rloc[]): Path {
    const { to, source: before } = path;
    let [rloc] = sources;
    let egress: Egress | undefined;
    let mtu = rloc.mtu;
    let cutsUp = false;
    try {
      if (this.#snapshot) [rloc, egress] = this.#choose(this.#snapshot, sources, to);
      const said = egress?.route.mtu ?? 0;
      if (egress) {
        mtu = said >= LEAST_MTU[to.family] ? said : this.#snapshot!.mtuOf(egress, rloc.address, to);
        cutsUp = this.#snapshot!.cutsUp(egress.link);
      }
    } catch (error) {
      // Without a descriptor for netlink, the kernel's own choice must do until the next snapshot.
      if (!(error instanceof SystemError)) throw error;
    }
    const expired = path.learned && this.#clock.now() >= path.learned.until;
    if (expired || !rloc.address.equals(before)) path.learned = undefined;
    path.round = path.guessedIn = this.#round;
    path.source = rloc.address;
    path.cutsUp = cutsUp;
    path.forced = egress?.forced === true;
    path.link = egress?.forced || egress?.guarded ? egress.link.index : 0;
    path.linkMtu = Math.min(egress?.link.mtu ?? mtu, MAX_PACKET);
    path.mtu = Math.min(mtu, path.linkMtu, path.learned?.mtu ?? MAX_PACKET);
    return path;
  }

  #choose(
    snapshot: LinkSnapshot,
    sources: readonly Rloc[],
    to: Address,
  ): [Rloc, Egress | undefined] {
    if (sources.length === 1) return [sources[0], snapshot.egress(sources[0], to)];
    const preferred = routeTo(to)?.hops[0]?.link;
    const ranked = sources.map((rloc) => {
      const egress = snapshot.egress(rloc, to);
      // Each penalty outweighs all that follow it. The order in the config settles a tie.
      const penalties = [
        !egress?.link.running,
        egress?.foreign,
        !isAmong(this.locators, rloc.address),
        !egress?.link.loopback && egress?.link !== snapshot.linkOf(rloc),
        egress?.link.index !== preferred,
        !egress?.link.loopback && !snapshot.isNeighbour(rloc, egress?.route.hops[0]?.gateway ?? to),
      ];
      return {
        rloc,
        egress,
        rank: penalties.reduce((sum, penalty) => 2 * sum + (penalty ? 1 : 0), 0),
      };
    });
    const [{ rloc, egress }] = ranked.sort((a, b) => a.rank - b.rank);
    return [rloc, egress];
  }
}
