/** Turns the changes of the map-cache, and of a Map-Server's registry, into events. */

import type { Agent } from "../../agent/agent.ts";
import { type Arrival, type CacheListener, Origin, type Removal } from "../../itr/cache/events.ts";
import type { MapCache } from "../../itr/cache/map-cache.ts";
import { State } from "../../itr/cache/states.ts";
import type { Registry } from "../../server/registry.ts";
import { NONE } from "../../table/columns.ts";
import type { Change } from "../../table/journal.ts";
import { nameOf } from "../../wire/bytes.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { type Mapping, MINUTE } from "../../wire/record.ts";
import type { CacheEvent } from "./events.ts";
import type { TraceReader } from "./reader.ts";
import { shortRecord } from "./records.ts";

export class TableTrace implements CacheListener {
  readonly #cache: MapCache;
  readonly #registry: Registry | undefined;
  readonly #readers: readonly TraceReader[];

  constructor({ cache, server }: Agent, readers: readonly TraceReader[]) {
    this.#cache = cache;
    this.#registry = server?.registry;
    this.#readers = readers;
  }

  learned(records: Iterable<Mapping>, { origin, source }: Arrival): void {
    const from = { origin: nameOf(Origin, origin), source: source?.toString() };
    const fields = { change: "learned", ...from } as const;
    for (const { eid } of records) this.#report(eid, fields);
  }

  doubted(slot: number): void {
    const state = nameOf(State, this.#cache.stateOf(slot));
    this.#report(this.#cache.table.prefixOf(slot), { change: "doubted", state });
  }

  leaving(slot: number, cause: Removal): void {
    this.#report(this.#cache.table.prefixOf(slot), { change: "removed", cause });
  }

  emptied(): void {
    for (const reader of this.#readers) {
      if (reader.admits("cache")) reader.add({ event: "cache", change: "emptied" });
    }
  }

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

  /** It shows the entry as it is stored, since the TTL of a record that came may be in seconds. */
  #report(eid: Prefix, fields: Omit<CacheEvent, "event" | "record">): void {
    const cache = this.#cache;
    for (const reader of this.#readers) {
      const slot = reader.wants(eid) ? cache.table.find(eid) : NONE;
      if (slot === NONE || !reader.admits("cache")) continue;
      const ttl = Math.max(0, Math.round((cache.expiryOf(slot) - cache.now()) / MINUTE));
      reader.add({
        event: "cache",
        ...fields,
        record: shortRecord(cache.recordWithTtl(slot, ttl)),
      });
    }
  }
}
