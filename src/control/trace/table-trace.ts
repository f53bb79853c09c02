/** Turns the changes of the map-cache, and of a Map-Server's registry, into events. */

import type { Agent } from "../../agent/agent.ts";
import type { Effect } from "../../itr/cache/events.ts";
import { Origin, State } from "../../itr/cache/states.ts";
import type { CacheView } from "../../itr/cache/view.ts";
import type { Registry } from "../../server/registry.ts";
import { NONE } from "../../table/columns.ts";
import type { Change } from "../../table/journal.ts";
import { nameOf } from "../../wire/bytes.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, MINUTE } from "../../wire/record.ts";
import type { CacheEvent } from "./events.ts";
import type { TraceReader } from "./reader.ts";
import { shortRecord } from "./records.ts";

type CacheFields = Omit<CacheEvent, "event" | "record">;

export class TableTrace {
  readonly #cache: CacheView;
  readonly #registry: Registry | undefined;
  readonly #readers: readonly TraceReader[];

  constructor({ cache, server }: Agent, readers: readonly TraceReader[]) {
    this.#cache = cache;
    this.#registry = server?.registry;
    this.#readers = readers;
  }

  readonly observe = (effect: Effect): void => {
    if (effect.kind === "learned") {
      const { origin, source } = effect.arrival;
      const from = { origin: nameOf(Origin, origin), source: source?.toString() };
      for (const { eid } of effect.records) this.#reportEntry(eid, { change: "learned", ...from });
    } else if (effect.kind === "invalidated") {
      this.#reportEntry(effect.eid, { change: "doubted", state: nameOf(State, effect.state) });
    } else if (effect.kind === "removed") {
      this.#report(effect.entry.record, effect.entry.expires, {
        change: "removed",
        cause: effect.cause,
      });
    } else if (effect.kind === "emptied") {
      for (const reader of this.#readers) {
        if (reader.admits("cache")) reader.add({ event: "cache", change: "emptied" });
      }
    }
  };

  readonly registered = (prefix: Prefix, change: Change): void => {
    for (const reader of this.#readers) {
      if (!reader.wants(prefix) || !reader.admits("registry")) continue;
      // One ETR's record may have gone, or been replaced, and the prefix still be registered.
      const slot = this.#registry!.table.find(prefix);
      const record = slot === NONE ? undefined : shortRecord(this.#registry!.recordAt(slot));
      const { cidr: eid, instance } = prefix;
      reader.add({ event: "registry", change: record ? "written" : change, eid, instance, record });
    }
  };

  /** Shows the entry as it is stored, since the TTL of a record that came may be in seconds. */
  #reportEntry(eid: Prefix, fields: CacheFields): void {
    const cache = this.#cache;
    const slot = this.#readers.some((reader) => reader.wants(eid)) ? cache.table.find(eid) : NONE;
    if (slot !== NONE) this.#report(cache.recordWithTtl(slot, 0), cache.expiryOf(slot), fields);
  }

  #report(record: Mapping, expires: number, fields: CacheFields): void {
    const ttl = Math.max(0, Math.round((expires - this.#cache.now()) / MINUTE));
    for (const reader of this.#readers) {
      if (!reader.wants(record.eid) || !reader.admits("cache")) continue;
      reader.add({ event: "cache", ...fields, record: shortRecord({ ...record, ttl }) });
    }
  }
}
