/** Tells the routers that may cache a changed mapping to ask again (RFC 9301 section 6.1). */

import { BoundedMap } from "../host/bounded-map.ts";
import type { Host } from "../host/host.ts";
import { type Correspondent, SmrPacer, type SmrRound, solicit } from "../host/solicit.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { parseAddress, parsePrefix } from "../wire/text.ts";

export const MAX_CORRESPONDENTS = 4096;

/** Pairs of a prefix and a router in one round, at most. */
const MAX_ROUND = 262_144;

/** Changes that came together, by prefix. Those that are `repeated` get a second round. */
type Batch = Map<string, { readonly prefix: Prefix; readonly repeated: boolean }>;

/** With this many batches pending, a further change draws SMRs only through stray packets. */
const MAX_BATCHES = 256;

export class SmrSender {
  readonly #host: Host;
  readonly #others: () => Iterable<Correspondent>;
  readonly #recent = new BoundedMap<AddressKey, Correspondent>(MAX_CORRESPONDENTS);
  readonly #pacer: SmrPacer;
  /** The changes whose SMRs are pending. */
  readonly #batches = new Set<Batch>();
  /** The batch that still waits for its first round. */
  #gathering: Batch | undefined;
  #revision = 0;

  /** `others` lists the routers to which the local ITR sends. */
  constructor(host: Host, others: () => Iterable<Correspondent>) {
    this.#host = host;
    this.#others = others;
    this.#pacer = new SmrPacer(host.clock, "fifo", () => {
      const batch = this.#gathering!;
      this.#gathering = undefined;
      return this.#firstRound(batch);
    });
  }

  /** A successor needs the routers to solicit, and the prefixes whose SMRs are pending. */
  readonly checkpoint: Checkpoint<"correspondents"> = {
    name: "correspondents",
    revision: () => this.#revision,
    save: () => ({
      routers: Array.from(
        this.#recent.values(),
        ({ rloc, eid }) => eid ? [`${rloc}`, `${eid.masked()}`] : [`${rloc}`],
      ),
      changed: [...this.#batches].flatMap((batch) =>
        Array.from(batch.values(), ({ prefix }) => `${prefix}`)
      ),
    }),
    restore: ({ routers, changed }) => {
      for (const [rloc, eid] of routers) {
        this.remember(parseAddress(rloc), eid === undefined ? undefined : parsePrefix(eid));
      }
      this.announce(changed.map((each) => parsePrefix(each)), false);
    },
  };

  stop(): void {
    this.#pacer.stop();
  }

  /** `rloc` has asked for a mapping of ours. */
  remember(rloc: Address, eid?: Prefix): void {
    if (!eid && this.#recent.has(rloc.key)) return;
    this.#recent.set(rloc.key, { rloc, eid });
    this.#revision++;
  }

  /** `rloc` has sent a packet from `source`. With proxy replies, we never see its Map-Requests. */
  rememberSender(rloc: Address, source: Prefix): void {
    if (!this.#recent.get(rloc.key)?.eid) this.remember(rloc, source.masked());
  }

  /** Solicits all known routers for `prefixes`: in two rounds if `repeated`, or else in one. */
  announce(prefixes: readonly Prefix[], repeated = true): void {
    if (prefixes.length === 0 || this.#batches.size >= MAX_BATCHES) return;
    const batch = this.#gathering ??= new Map();
    for (const prefix of prefixes) {
      if (repeated || !batch.has(prefix.key)) batch.set(prefix.key, { prefix, repeated });
    }
    this.#batches.add(batch);
    this.#revision++;
    this.#pacer.changed();
  }

  *#firstRound(batch: Batch): SmrRound {
    yield* this.#solicit(batch);
    for (const [key, { repeated }] of batch) if (!repeated) batch.delete(key);
    this.#revision++;
    return this.#secondRound(batch);
  }

  *#secondRound(batch: Batch): SmrRound {
    yield* this.#solicit(batch);
    this.#batches.delete(batch);
    this.#revision++;
  }

  *#solicit(batch: Batch): SmrRound {
    const host = this.#host;
    const targets = new Map(this.#recent);
    for (const other of this.#others()) targets.set(other.rloc.key, other);
    let left = MAX_ROUND;
    for (const { prefix } of batch.values()) {
      for (const { rloc, eid } of targets.values()) {
        if (left-- === 0) return;
        host.stats.counters.smrs_sent += solicit(host, rloc, prefix, eid);
        yield;
      }
    }
  }
}
