/** Tells the routers that may cache a changed mapping to ask again (RFC 9301 section 6.1). */

import { BoundedMap } from "../host/bounded-map.ts";
import { type Cancel, Timer } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import {
  type Correspondent,
  SMR_BURST,
  SMR_PAUSE,
  SMR_ROUND_DELAYS,
  solicit,
} from "../host/solicit.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { parseAddress, parsePrefix } from "../wire/text.ts";

export const MAX_CORRESPONDENTS = 4096;

/** Pairs of a prefix and a router in one round, at most. */
const MAX_ROUND = 262_144;

/** Changes that came together. */
interface Batch {
  readonly changed: Map<string, { readonly prefix: Prefix; readonly repeated: boolean }>;
  round: number;
  cancel: Cancel;
}

/** Beyond this, a change is left to the SMRs that stray packets draw. */
const MAX_BATCHES = 256;

export class SmrSender {
  readonly #host: Host;
  readonly #others: () => Iterable<Correspondent>;
  readonly #recent = new BoundedMap<AddressKey, Correspondent>(MAX_CORRESPONDENTS);
  readonly #timer: Timer;
  readonly #batches = new Set<Batch>();
  readonly #due: { readonly batch: Batch; readonly messages: Iterator<void> }[] = [];
  /** The batch that still waits for its first round. */
  #gathering: Batch | undefined;

  /** `others` lists the routers that we send to ourselves. */
  constructor(host: Host, others: () => Iterable<Correspondent>) {
    this.#host = host;
    this.#others = others;
    this.#timer = new Timer(host.clock, () => this.#step());
  }

  /** A successor must know whom to solicit, and for what that is still due. */
  readonly checkpoint: Checkpoint<"correspondents"> = {
    name: "correspondents",
    save: () => ({
      routers: Array.from(
        this.#recent.values(),
        ({ rloc, eid }) => eid ? [`${rloc}`, `${eid.masked()}`] : [`${rloc}`],
      ),
      changed: [...this.#batches].flatMap(({ changed, round }) =>
        [...changed.values()].filter(({ repeated }) => repeated || round === 0)
      ).map(({ prefix }) => `${prefix}`),
    }),
    restore: ({ routers, changed }) => {
      for (const [rloc, eid] of routers) {
        this.note(parseAddress(rloc), eid === undefined ? undefined : parsePrefix(eid));
      }
      this.announce(changed.map((each) => parsePrefix(each)), false);
    },
  };

  stop(): void {
    this.#timer.stop();
    for (const { cancel } of this.#batches) cancel();
  }

  /** `rloc` has asked for a mapping of ours. */
  note(rloc: Address, eid?: Prefix): void {
    if (eid || !this.#recent.has(rloc.key)) this.#recent.set(rloc.key, { rloc, eid });
  }

  /** `rloc` has sent a packet from `source`. Its requests may all have ended at the Map-Server. */
  notePacket(rloc: Address, source: Prefix): void {
    if (!this.#recent.get(rloc.key)?.eid) this.note(rloc, source.masked());
  }

  /** A round that is under way goes on, so that a stream of changes holds up none of them. */
  announce(prefixes: readonly Prefix[], repeated = true): void {
    if (prefixes.length === 0 || this.#batches.size >= MAX_BATCHES) return;
    if (!this.#gathering) {
      const batch = this.#gathering = { changed: new Map(), round: 0, cancel: () => {} };
      this.#batches.add(batch);
      this.#schedule(batch);
    }
    for (const prefix of prefixes) this.#gathering.changed.set(prefix.key, { prefix, repeated });
  }

  #schedule(batch: Batch): void {
    batch.cancel = this.#host.clock.after(SMR_ROUND_DELAYS[batch.round], () => {
      if (this.#gathering === batch) this.#gathering = undefined;
      this.#due.push({ batch, messages: this.#messages(batch) });
      this.#timer.ensure(0);
    });
  }

  #step(): void {
    for (let sent = 0; sent < SMR_BURST && this.#due.length > 0; sent++) {
      const [{ batch, messages }] = this.#due;
      if (!messages.next().done) continue;
      this.#due.shift();
      if (++batch.round < SMR_ROUND_DELAYS.length) this.#schedule(batch);
      else this.#batches.delete(batch);
    }
    if (this.#due.length > 0) this.#timer.start(SMR_PAUSE);
  }

  /** Solicits one router for each step. */
  *#messages(batch: Batch): Generator<void> {
    const host = this.#host;
    const targets = new Map(this.#recent);
    for (const other of this.#others()) targets.set(other.rloc.key, other);
    let left = MAX_ROUND;
    for (const { prefix: changed, repeated } of batch.changed.values()) {
      if (batch.round > 0 && !repeated) continue;
      for (const { rloc, eid } of targets.values()) {
        if (left-- === 0) return;
        host.stats.counters.smrs_sent += solicit(host, rloc, changed, eid);
        yield;
      }
    }
  }
}
