/** Questions for the mapping system that no packet will repeat, kept until they are answered. */

import { Timer } from "../../host/clock.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { NONE } from "../../table/columns.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { parsePrefix } from "../../wire/text.ts";
import { State } from "../cache/states.ts";
import type { Context } from "../context.ts";
import { Need, type Waiter } from "./lookup.ts";
import type { ResolverSet } from "./resolver-set.ts";
import { INTEREST, type Scheduler } from "./scheduler.ts";

interface Errand {
  readonly eid: Prefix;
  readonly waiter: Waiter;
  need: number;
  askedAt: number;
  /** Rounds of asking that are left. Only those count in which a resolver was up. */
  rounds: number;
}

const MAX_ERRANDS = 65_536;

/** Errands pause while this many lookups wait, so that misses do not queue behind them. */
const MAX_BACKLOG = 512;

const TICK = 250;
const BUSY_TICK = 20;

/** A lookup is kept going, at the pace that RFC 9301 allows, by renewing the interest in it. */
const ROUND = INTEREST - 2 * TICK;

export class BackgroundQueries {
  readonly #context: Context;
  readonly #scheduler: Scheduler;
  readonly #resolvers: ResolverSet;
  readonly #byEid = new PrefixMap<Errand>();
  /** Those that wait for their first turn, and the others by the time of their last. */
  readonly #new = new Set<Errand>();
  readonly #asked = new Set<Errand>();
  readonly #later = new Map<Errand, number>();
  readonly #timer: Timer;

  constructor(context: Context, scheduler: Scheduler, resolvers: ResolverSet) {
    this.#context = context;
    this.#scheduler = scheduler;
    this.#resolvers = resolvers;
    this.#timer = new Timer(context.host.clock, () => this.#tick());
  }

  /** A successor asks anew, since the replies to our requests mean nothing to it. */
  readonly checkpoint: Checkpoint<"errands"> = {
    name: "errands",
    save: () => this.#byEid.values().map(({ eid }) => `${eid}`),
    restore: (eids) => {
      const { cache } = this.#context;
      for (const eid of eids.map((each) => parsePrefix(each))) {
        const slot = cache.table.match(eid);
        const solicited = slot !== NONE && cache.stateOf(slot) === State.solicited;
        this.add(eid, solicited ? Need.news : Need.reply);
      }
    },
  };

  get size(): number {
    return this.#byEid.size;
  }

  stop(): void {
    this.#timer.stop();
  }

  /** `eid` is not kept. It is not asked for before `notBefore`, unless something else wants it. */
  add(eid: Prefix, need: number = Need.reply, notBefore = 0): void {
    if (this.#resolvers.all.length === 0) return;
    let errand = this.#byEid.get(eid);
    if (errand && need !== Need.news && !(notBefore === 0 && this.#later.has(errand))) return;
    if (!errand && this.size >= MAX_ERRANDS) {
      return void this.#context.host.stats.drops.table_full++;
    }
    if (!errand) {
      const waiter: Waiter = (_now, reply) => reply !== undefined && this.#finish(errand!);
      errand = { eid: eid.masked(), waiter, need, askedAt: 0, rounds: 0 };
      this.#byEid.set(errand.eid, errand);
    }
    errand.need = need;
    errand.rounds = REGISTRATION_GRACE / ROUND;
    this.#asked.delete(errand);
    this.#later.delete(errand);
    if (notBefore > this.#context.host.clock.now()) {
      this.#later.set(errand, notBefore);
      return this.#timer.ensure(TICK);
    }
    this.#new.add(errand);
    this.#run();
  }

  /** A resolver is back. The SMRs that came meanwhile have lapsed. */
  resume(): void {
    for (const errand of this.#asked) this.#new.add(errand);
    this.#asked.clear();
    for (const errand of this.#new) errand.need = Need.reply;
    this.#timer.start(0);
  }

  #finish(errand: Errand): true {
    if (this.#asked.delete(errand)) this.#byEid.delete(errand.eid);
    return true;
  }

  #tick(): void {
    const now = this.#context.host.clock.now();
    for (const [errand, notBefore] of this.#later) {
      if (notBefore <= now && this.#later.delete(errand)) this.#new.add(errand);
    }
    this.#run();
  }

  #run(): void {
    const { host, cache } = this.#context;
    if (cache.servesStale) return;
    const now = host.clock.now();
    for (const errand of this.#asked) {
      if (now - errand.askedAt < ROUND) break;
      if (errand.rounds <= 0) this.#finish(errand);
      else if (this.#scheduler.hasRoom(MAX_BACKLOG)) this.#ask(errand, now);
      else break;
    }
    for (const errand of this.#new) {
      if (!this.#scheduler.hasRoom(MAX_BACKLOG)) return this.#timer.ensure(BUSY_TICK);
      this.#new.delete(errand);
      this.#ask(errand, now);
    }
    if (this.size > 0) this.#timer.ensure(TICK);
  }

  #ask(errand: Errand, now: number): void {
    errand.rounds--;
    errand.askedAt = now;
    this.#asked.delete(errand);
    this.#asked.add(errand);
    this.#scheduler.resolve(errand.eid, errand.need, errand.waiter);
    errand.need = Need.reply;
  }
}
