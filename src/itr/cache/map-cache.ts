/**
 * The one owner of the map-cache.
 *
 * Whatever may change an entry comes here as an event: a Map-Reply, a copy, an SMR, a probe's reply, a
 * packet's use, the loss of a resolver. `apply` changes the rows by the rules of this folder. Only then
 * does it emit the effects, in the order that events.ts states. So no reader sees a half-made change,
 * and a reader may apply further events: their effects join the queue.
 *
 * The map-cache sends nothing. It emits "query" for the scheduler, "verify" for the prober, and
 * "removed", "invalidated" and "learned" for the FIB and for what the xTRs hold. Everybody else reads
 * through `view`, and keeps a handle and not a slot.
 *
 * An agent is a second cache, and nobody tells it of changes: ETRs solicit the ITRs that they know. So
 * every entry has a state (states.ts) that says how far it can be trusted, and an entry that is not
 * confirmed is asked for as soon as it is used.
 */

import type { Host } from "../../host/host.ts";
import type { Job } from "../../host/jobs.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import type { StoredTable } from "../../table/stored-table.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { PacedJobs } from "../paced-jobs.ts";
import type { CacheSettings } from "../settings.ts";
import { age, AGING_INTERVAL } from "./aging.ts";
import { importAnswer } from "./answers.ts";
import { type Cleared, Clearing } from "./clearing.ts";
import {
  type Arrival,
  type CacheEvent,
  type Effect,
  EFFECT_ORDER,
  type OpenImport,
  type Surroundings,
} from "./events.ts";
import { HoldDown } from "./hold-down.ts";
import { CacheImport, importMessage, type ImportTarget } from "./import.ts";
import type { Internals } from "./internals.ts";
import { Invalidation } from "./invalidation.ts";
import { CacheJournal } from "./journal.ts";
import { MappingSystem } from "./mapping-system.ts";
import { CACHE, cachePrimary, CacheReplica } from "./replication.ts";
import { Revalidation } from "./revalidation.ts";
import { cacheFile } from "./snapshot.ts";
import { CacheTable } from "./table.ts";
import type { CacheView } from "./view.ts";
import { WithdrawalChecks } from "./withdrawal-checks.ts";

/** For a map-cache that no ITR surrounds. */
const ALONE: Surroundings = {
  settings: () => ({ resolvers: [], xtrs: [] }),
  isBacklogged: () => false,
  resolvers: () => ({ anyUp: false, heardAt: -Infinity }),
  xtrs: () => ({ holds: () => false, holdsInside: () => false, reliesOn: () => false }),
  probes: () => ({ work: false, hasAnswered: () => false }),
  downSince: () => Infinity,
};

export class MapCache {
  readonly view: CacheView;
  /** The changes, for the peers that follow them. */
  readonly journal: CacheJournal;
  readonly stored: StoredTable;
  /** Each sees every effect just before it is emitted, and changes nothing. */
  readonly observers: Set<(effect: Effect) => void> = new Set();

  readonly #table: CacheTable;
  readonly #emit: (effect: Effect) => void;
  readonly #internals: Internals;
  readonly #target: ImportTarget;
  readonly #invalidation: Invalidation;
  readonly #revalidation: Revalidation;
  readonly #holdDown: HoldDown;
  readonly #mappingSystem: MappingSystem;
  readonly #clearing: Clearing;
  /** The effects that wait, by rank, and how many of each rank have been emitted. */
  readonly #queues: Effect[][] = [[], [], [], []];
  readonly #emitted = [0, 0, 0, 0];
  #changing = false;

  constructor(
    host: Host,
    settings: CacheSettings,
    around: Surroundings = ALONE,
    emit: (effect: Effect) => void = () => {},
  ) {
    const queue = (effect: Effect): void =>
      void this.#queues[EFFECT_ORDER[effect.kind]].push(effect);
    const cache = this.view = this.#table = new CacheTable(host.clock, settings, queue);
    const change = (task: () => void): void => this.#change(task);
    const jobs = new PacedJobs(host, () => around.isBacklogged(), change);
    const internals = this.#internals = { host, cache, around, jobs, change };
    const target = this.#target = {
      cache,
      checks: new WithdrawalChecks(internals),
      counters: host.stats.counters,
    };
    this.#emit = emit;
    this.#invalidation = new Invalidation(internals, target);
    this.#revalidation = new Revalidation(internals);
    this.#holdDown = new HoldDown(internals, target);
    this.#mappingSystem = new MappingSystem(internals);
    this.#clearing = new Clearing(internals, this.#holdDown);
    this.journal = new CacheJournal(cache);
    this.stored = {
      file: cacheFile(target, jobs, (prefix) => this.#clearing.overlaps(prefix)),
      primaries: () => [cachePrimary(cache)],
      replica: (name) => name === CACHE ? new CacheReplica(cache, change) : undefined,
    };
  }

  get checkpoints(): Checkpoint[] {
    return [this.#mappingSystem.checkpoint, this.#holdDown.checkpoint];
  }

  start(): void {
    const { jobs } = this.#internals;
    jobs.every(AGING_INTERVAL, () => age(this.#internals, this.#revalidation));
  }

  stop(): void {
    this.#internals.jobs.stop();
    this.#mappingSystem.stop();
    this.#holdDown.stop();
  }

  reconfigure(settings: CacheSettings): void {
    this.#table.settings = settings;
  }

  apply(event: CacheEvent): void {
    this.#change(() => this.#take(event));
  }

  /** Sets the entry's used bit. It allocates nothing and has no effect, so each packet may call it. */
  use(slot: number): void {
    this.#table.use(slot);
  }

  /** Whether traffic for `prefix` has to be reported for the sake of a mapping in hold-down. */
  holdsDown(prefix: Prefix): boolean {
    return this.#holdDown.overlaps(prefix);
  }

  /** For a copy, whose records then come in "copied" events. */
  openImport(arrival: Arrival): OpenImport {
    return new CacheImport(this.#target, arrival);
  }

  /** A job that removes the entries inside each of `scope`, on the operator's word. */
  clearPart(scope: readonly Prefix[]): Job<Cleared> {
    return this.#internals.jobs.wrapped(this.#clearing.clear(scope));
  }

  #take(event: CacheEvent): void {
    const [invalidation, mappingSystem] = [this.#invalidation, this.#mappingSystem];
    switch (event.kind) {
      case "answer":
        return importAnswer(this.#target, event);
      case "records":
        return importMessage(this.#target, event.records, event.arrival);
      case "copied":
        return (event.into as CacheImport).addPacked(event.records, event.lifetime);
      case "smr":
        return invalidation.smr(event.request, event.from);
      case "xtr-solicited":
        return invalidation.markSolicited(event.eid);
      case "publication":
        return invalidation.publication(event.records, event.source, event.believed);
      case "subscriptions-lost":
        return invalidation.subscriptionsLost(event.resolver, event.within, event.covers);
      case "member-left":
        return invalidation.memberLeft(event.rloc);
      case "probe-reply":
        return invalidation.probeReply(event.eid, event.from, event.records, event.routine);
      case "used":
        this.#holdDown.used(event.destination);
        return this.#revalidation.used(event);
      case "hop-unusable":
        return this.#revalidation.ask(event.slot, event.hop, "urgent", "revalidation");
      case "outage-began":
        return mappingSystem.outageBegan();
      case "outage-ended":
        this.#revalidation.reset();
        return mappingSystem.outageEnded();
      case "resolver-down":
        return mappingSystem.resolverDown(event.resolver);
      case "resolver-returned":
        return mappingSystem.resolverReturned(event.resolver, event.wasDown, event.overrules);
      case "following":
        return this.#table.sources.setFollowed(event.resolver, event.since);
      case "following-ended":
        return mappingSystem.followingEnded(event.resolver);
      case "copy-ended":
        return mappingSystem.copyEnded();
      case "clear":
        this.#revalidation.reset();
        this.#holdDown.clear();
        return this.#table.clear();
    }
  }

  /** What the map-cache's own parts do about an effect, before anybody else hears of it. */
  #follow(effect: Effect): void {
    switch (effect.kind) {
      case "removed":
        this.#revalidation.reset(effect.entry.handle);
        this.#target.checks.forget(effect.entry.handle);
        this.#holdDown.removed(effect);
        return this.journal.removed(effect);
      case "invalidated":
        if (effect.wasConfirmed) this.#revalidation.reset(effect.handle);
        return this.#invalidation.invalidated(effect);
      case "learned":
        this.#holdDown.learned(effect);
        this.#invalidation.learned(effect);
        return this.journal.learned(effect);
    }
  }

  /** Runs `task`, and then emits the effects. Inside another change, that one emits them. */
  #change(task: () => void): void {
    if (this.#changing) return task();
    this.#changing = true;
    try {
      task();
      for (let effect; (effect = this.#nextEffect());) {
        for (const observer of this.observers) observer(effect);
        this.#follow(effect);
        this.#emit(effect);
      }
    } finally {
      this.#changing = false;
    }
  }

  #nextEffect(): Effect | undefined {
    for (let rank = 0; rank < this.#queues.length; rank++) {
      const queue = this.#queues[rank];
      if (this.#emitted[rank] < queue.length) return queue[this.#emitted[rank]++];
      if (queue.length > 0) queue.length = this.#emitted[rank] = 0;
    }
    return undefined;
  }
}
