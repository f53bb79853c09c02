/**
 * What the map-cache does when the mapping system goes away and comes back.
 *
 * While no resolver answers, expired entries stay in use. A Map-Server that returns may have restarted
 * empty, and then knows a mapping only once its ETR has registered again. So expired entries stay in
 * use for 3 more minutes, and what the Map-Server says in its first minute is asked for again later.
 */

import { Timer } from "../../host/clock.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { scan } from "../../table/scan.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Address } from "../../wire/address.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Internals } from "./internals.ts";
import { State } from "./states.ts";

/** By this time after its return, a Map-Server has heard from every ETR that registers each minute. */
const REREGISTRATION_TIME = 65_000;
/**
 * As in BGP's graceful restart, what was followed stays confirmed after a hand-over while the stream
 * is opened again, up to this long.
 */
const LONGEST_FOLLOW_GRACE = 10_000;
/** The answer to `+follow` may come this much later than the end of the copy. */
const FOLLOW_DELAY = 100;

export class MappingSystem {
  readonly #internals: Internals;
  readonly #reregistration: Timer;
  readonly #followGrace: Timer;
  #returnedAt = 0;

  constructor(internals: Internals) {
    const { host: { clock }, change } = this.#internals = internals;
    this.#reregistration = new Timer(clock, () => this.#reregistered());
    this.#followGrace = new Timer(clock, () => change(() => this.#endFollowGrace()));
  }

  readonly checkpoint: Checkpoint<"freshness"> = {
    name: "freshness",
    save: () => {
      const { staleUntil, restartGraceUntil, sources } = this.#internals.cache;
      return {
        staleUntil,
        forgetfulUntil: restartGraceUntil,
        returnedAt: this.#reregistration.running ? this.#returnedAt : undefined,
        followed: sources.followed().map(([address, since]) => [`${address}`, since]),
      };
    },
    restore: ({ staleUntil, forgetfulUntil, returnedAt, followed }, { shift, planned }) => {
      const { cache, change } = this.#internals;
      // Whether there is an outage now is for the resolvers to say, which may be others.
      if (!cache.servesStale) {
        cache.staleUntil = Math.min(staleUntil + shift, cache.now() + REGISTRATION_GRACE);
      }
      cache.restartGraceUntil = forgetfulUntil + shift;
      if (returnedAt !== undefined) {
        this.#returnedAt = returnedAt + shift;
        this.#reregistration.start(
          Math.max(0, this.#returnedAt + REREGISTRATION_TIME - cache.now()),
        );
      }
      for (const [server, since] of followed) {
        cache.sources.setFollowed(parseAddress(server), Infinity);
        if (!planned || since === Infinity) continue;
        cache.sources.beginFollowGrace(parseAddress(server), since + shift);
        this.#followGrace.start(LONGEST_FOLLOW_GRACE);
      }
      // A daemon that has died may have read an SMR that it never passed on.
      if (!planned) change(() => cache.emit({ kind: "changes-missed", reason: "advertised" }));
    },
  };

  stop(): void {
    this.#reregistration.stop();
    this.#followGrace.stop();
  }

  outageBegan(): void {
    this.#internals.cache.staleUntil = Infinity;
  }

  /** The entries that have expired and have been of use are asked for again. */
  outageEnded(): void {
    const { cache } = this.#internals;
    cache.staleUntil = cache.now() + REGISTRATION_GRACE;
    this.#everyEntry((slot) => {
      if (cache.stateOf(slot) === State.solicited) cache.invalidate(slot, "smr-lapsed");
      if (cache.usesOf(slot) === 0 || cache.standingOf(slot) !== "stale") return;
      cache.emit({ kind: "query", eid: cache.table.prefixOf(slot), reason: "outage-ended" });
    });
  }

  /** A backup may know a mapping where `resolver` has given a negative answer. */
  resolverDown(resolver: Address): void {
    const { cache, around } = this.#internals;
    if (around.settings().resolvers.length < 2) return;
    this.#invalidateWhere((slot) => !cache.isPositive(slot) && this.#isFrom(slot, resolver));
  }

  /** The resolver may have restarted. If it `overrules` its backups, their answers are asked for again. */
  resolverReturned(resolver: Address, wasDown: boolean, overrules: boolean): void {
    const { cache } = this.#internals;
    cache.restartGraceUntil = cache.now() + REGISTRATION_GRACE;
    if (wasDown) {
      if (!this.#reregistration.running) this.#returnedAt = cache.now();
      this.#reregistration.start(REREGISTRATION_TIME);
    }
    if (!overrules) return;
    this.#invalidateWhere((slot) =>
      !this.#isFrom(slot, resolver) && cache.standingOf(slot) === "confirmed"
    );
  }

  /** Changes go unheard from now on, and the Map-Server may come back empty. */
  followingEnded(resolver: Address): void {
    const { cache } = this.#internals;
    cache.sources.setFollowed(resolver, Infinity);
    cache.restartGraceUntil = cache.now() + REGISTRATION_GRACE;
    this.resolverDown(resolver);
    cache.emit({ kind: "changes-missed", reason: "advertised" });
  }

  copyEnded(): void {
    if (this.#followGrace.running) this.#followGrace.start(FOLLOW_DELAY);
  }

  /** What the new copy has not brought again was withdrawn while nobody followed. */
  #endFollowGrace(): void {
    const { cache } = this.#internals;
    const { sources } = cache;
    for (const server of sources.endFollowGrace()) {
      if (sources.followedSince(sources.numberOf(server)) === Infinity) this.followingEnded(server);
      else cache.emit({ kind: "changes-missed", reason: "advertised", onlyUnconfirmed: true });
    }
  }

  /** What the Map-Server has said since its return may lack more-specifics that it has by now. */
  #reregistered(): void {
    const { cache } = this.#internals;
    const since = this.#returnedAt;
    this.#invalidateWhere((slot) =>
      cache.learnedAt(slot) >= since && cache.stateOf(slot) === State.confirmed &&
      cache.isPositive(slot)
    );
  }

  #isFrom(slot: number, resolver: Address): boolean {
    return this.#internals.cache.sourceOf(slot)?.equals(resolver) === true;
  }

  #invalidateWhere(chosen: (slot: number) => boolean): void {
    this.#everyEntry((slot) => {
      if (chosen(slot)) this.#internals.cache.invalidate(slot, "may-have-changed");
    });
  }

  #everyEntry(visit: (slot: number) => void): void {
    const { cache, jobs } = this.#internals;
    jobs.run(scan(cache.table, visit));
  }
}
