/**
 * Finds an uplink that has failed although its link is up. On a router with several RLOCs of one
 * family, each RLOC sends the same resolver a Map-Request in each round. An RLOC is "silent" once
 * it has missed three answers in a row that another RLOC got.
 */

import { BoundedMap } from "../host/bounded-map.ts";
import { type Host, liveRlocs } from "../host/host.ts";
import { LivenessMonitor } from "../host/liveness.ts";
import type { PendingRequests } from "../host/pending-requests.ts";
import { HEALTH_EID } from "../itr/resolving/resolver.ts";
import type { ResolverSettings } from "../itr/settings.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import {
  type Address,
  type AddressKey,
  type Family,
  hasTwoOfOneFamily,
  isAmong,
} from "../wire/address.ts";
import { encodeEcm } from "../wire/ecm.ts";

/** How long an answer may take, and the time from one round to the next while all is well. */
const TIMEOUT = 1000;
const INTERVAL = 3000;

const MISSES_UNTIL_SILENT = 3;
const MAX_RESOLVERS = 64;

interface Probe {
  readonly rloc: Address;
  readonly resolver: Address;
  answered: boolean;
}

export class UplinkCheck {
  silent: readonly Address[] = [];
  onChange: (() => void) | undefined;
  /** A resolver answers again, after a round in which it answered no RLOC. */
  onReturn: ((resolver: Address) => void) | undefined;

  readonly #host: Host;
  readonly #resolvers: () => readonly ResolverSettings[];
  readonly #pending: PendingRequests;
  /** One probe of the monitor is a round for all RLOCs, since their results are compared. */
  readonly #monitor: LivenessMonitor;
  readonly #open = new Map<bigint, Probe>();
  readonly #misses = new Map<AddressKey, number>();
  /** By family, the index of the resolver to ask. It moves on after a round without any answer. */
  readonly #turn: Record<Family, number> = { 4: 0, 6: 0 };
  readonly #answeredIn = new Set<Family>();
  readonly #unanswering = new BoundedMap<AddressKey, true>(MAX_RESOLVERS);

  constructor(host: Host, resolvers: () => readonly ResolverSettings[], pending: PendingRequests) {
    this.#pending = pending;
    this.#host = host;
    this.#resolvers = resolvers;
    this.#monitor = new LivenessMonitor(host.clock, {
      interval: () => INTERVAL,
      timeout: () => TIMEOUT,
      // The rounds follow each other at once for as long as any RLOC misses.
      maxMisses: () => Infinity,
      probe: () => this.#ask(),
      missed: () => this.#conclude(),
      changed: () => {},
    });
  }

  /**
   * A successor cannot see that a route has gone. So it counts every RLOC that was out of use as
   * silent, until that RLOC gets an answer.
   */
  readonly checkpoint: Checkpoint<"lost-rlocs"> = {
    name: "lost-rlocs",
    early: true,
    save: () =>
      this.#host.rlocs.filter((rloc) =>
        this.#answeredIn.has(rloc.family) && !isAmong(liveRlocs(this.#host), rloc)
      ).map(String),
    restore: (saved) => {
      const lost = this.#host.rlocs.filter((rloc) => saved.includes(`${rloc}`));
      for (const { family } of lost) this.#answeredIn.add(family);
      this.#setSilent(lost);
    },
  };

  start(): void {
    const { rlocs, uplinks } = this.#host;
    if (uplinks && hasTwoOfOneFamily(rlocs)) this.#monitor.check();
  }

  stop(): void {
    this.#monitor.stop();
  }

  #answered(probe: Probe): void {
    const { rloc, resolver } = probe;
    if (this.#unanswering.delete(resolver.key)) this.onReturn?.(resolver);
    probe.answered = true;
    this.#answeredIn.add(rloc.family);
    this.#misses.delete(rloc.key);
    this.#setSilent(this.silent.filter((each) => !each.equals(rloc)));
  }

  #ask(): true {
    const host = this.#host;
    const live = liveRlocs(host);
    for (const nonce of this.#open.keys()) this.#pending.delete(nonce);
    this.#open.clear();
    for (const family of [4, 6] as const) {
      const resolvers = this.#resolvers().filter(({ address }) => address.family === family);
      if (resolvers.length === 0) {
        this.#setSilent(this.silent.filter((each) => each.family !== family));
      }
      const rlocs = host.rlocs.filter((rloc) =>
        rloc.family === family && (isAmong(live, rloc) || isAmong(this.silent, rloc))
      );
      if (resolvers.length === 0 || rlocs.length === 0) continue;
      const { address, port } = resolvers[this.#turn[family] % resolvers.length];
      for (const rloc of rlocs) {
        const probe = { rloc, resolver: address, answered: false };
        const nonce = this.#pending.add({
          reason: "uplink-check",
          answered: () => this.#answered(probe),
        });
        this.#open.set(nonce, probe);
        const request = { nonce, itrRlocs: [rloc], eids: [HEALTH_EID] };
        host.send(encodeEcm(request, host.controlPort), address, port, rloc);
      }
    }
    return true;
  }

  /** Returns whether an RLOC has missed an answer that another of its family got. */
  #conclude(): boolean {
    const probes = [...this.#open.values()];
    const before = new Map(this.#misses);
    this.#misses.clear();
    for (const family of [4, 6] as const) {
      const asked = probes.filter(({ rloc }) => rloc.family === family);
      const missed = asked.filter(({ answered }) => !answered);
      // If no RLOC got an answer, the resolver is blamed and no uplink.
      const nobody = missed.length === asked.length;
      if (nobody) this.#turn[family]++;
      for (const { rloc, resolver } of missed) {
        if (nobody) this.#unanswering.set(resolver.key, true);
        else this.#misses.set(rloc.key, (before.get(rloc.key) ?? 0) + 1);
      }
    }
    this.#setSilent(
      this.#host.rlocs.filter((rloc) =>
        isAmong(this.silent, rloc) || (this.#misses.get(rloc.key) ?? 0) >= MISSES_UNTIL_SILENT
      ),
    );
    return this.#misses.size > 0;
  }

  #setSilent(silent: readonly Address[]): void {
    if (`${silent}` === `${this.silent}`) return;
    this.silent = silent;
    this.onChange?.();
  }
}
