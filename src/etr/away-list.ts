/** The parts of the database that a Map-Server says are registered by another ETR. */

import type { Clock } from "../host/clock.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import { PrefixMap } from "../table/prefix-map.ts";
import { REGISTRATION_GRACE } from "../table/short-ttl.ts";
import type { Prefix } from "../wire/prefix.ts";
import {
  digestOf,
  type Mapping,
  readMapping,
  recordsFromText,
  recordsToText,
} from "../wire/record.ts";

/** How long a Map-Server's notification is believed. All notifications of one session share this. */
export interface Validity {
  /** Infinite while the session is up, since the Map-Server would then notify any change. */
  readonly trustedUntil: number;
  /** The session has ended. An ITR that was solicited now might find a restarted, empty Map-Server. */
  readonly lost?: boolean;
}

interface Away {
  readonly record: Mapping;
  readonly validity: Validity;
}

const MAX_AWAY = 65_536;

export class AwayList {
  readonly #clock: Clock;
  readonly #entries = new PrefixMap<Away>();
  #sweptAt = -Infinity;
  #revision = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /**
   * A successor has no session that would tell it of a return, so its entries last 3 minutes at
   * most.
   */
  readonly checkpoint: Checkpoint<"away"> = {
    name: "away",
    revision: () => this.#revision,
    save: () =>
      this.#entries.values().map(({ record, validity }) => [
        recordsToText([record]),
        validity.trustedUntil,
        validity.lost === true,
      ]),
    restore: (saved, { shift }) => {
      const latest = this.#clock.now() + REGISTRATION_GRACE;
      for (const [text, until, lost] of saved) {
        this.set(recordsFromText(text, readMapping)[0], {
          trustedUntil: Math.min(until + shift, latest),
          lost,
        });
      }
    },
  };

  /** The mapping that holds for `eid` in place of ours, if there is one. */
  match(eid: Prefix): Mapping | undefined {
    if (this.#entries.size === 0) return undefined;
    const away = this.#entries.match(eid);
    if (!away || away.validity.trustedUntil > this.#clock.now()) return away?.record;
    this.delete(away.record.eid);
    return undefined;
  }

  /** Whether an ITR that asks for `eid` now will be told the other ETR. */
  isCertain(eid: Prefix): boolean {
    return this.#entries.size > 0 && this.#entries.match(eid)?.validity.lost !== true;
  }

  /** The widest part of `prefix` around `eid` that holds nothing which is away. */
  homePart(prefix: Prefix, eid: Prefix): Prefix {
    const { table } = this.#entries;
    if (!table.hasAnyIn(prefix)) return prefix;
    const part = table.uniformAround(eid.firstHost());
    return part.length > prefix.length ? part : prefix;
  }

  /** Returns whether the prefix is newly away, or has moved on to other locators. */
  set(record: Mapping, validity: Validity): boolean {
    const known = this.#entries.get(record.eid);
    if (!known && this.#entries.size >= MAX_AWAY) this.#sweep();
    if (known || this.#entries.size < MAX_AWAY) this.#entries.set(record.eid, { record, validity });
    this.#revision++;
    return !known || digestOf(known.record) !== digestOf(record);
  }

  delete(prefix: Prefix): void {
    if (this.#entries.get(prefix)) this.#revision++;
    this.#entries.delete(prefix);
  }

  /** A session has ended, which has changed the `Validity` of its entries. */
  sessionEnded(): void {
    this.#revision++;
  }

  #sweep(): void {
    const now = this.#clock.now();
    if (now - this.#sweptAt < REGISTRATION_GRACE) return;
    this.#sweptAt = now;
    for (const { record, validity } of this.#entries.values()) {
      if (validity.trustedUntil <= now) this.delete(record.eid);
    }
  }
}
