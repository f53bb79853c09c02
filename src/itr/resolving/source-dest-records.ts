/**
 * Records with a source/destination key. The map-cache goes by destination alone and cannot hold
 * them, so they are kept here for the xTRs.
 */

import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { PrefixMap } from "../../table/prefix-map.ts";
import { SHORT_TTL, withShortTtl } from "../../table/short-ttl.ts";
import type { Prefix } from "../../wire/prefix.ts";
import {
  digestOf,
  isMapping,
  lifetimeOf,
  type Mapping,
  type MappingRecord,
  MAX_RECORDS,
  MINUTE,
  readRecord,
  recordsFromText,
  recordsToText,
} from "../../wire/record.ts";
import { destinationIn, sourceDestOf } from "../../wire/source-dest.ts";
import type { Context } from "../cache/context.ts";

const MAX_DESTINATIONS = 16_384;

interface Group {
  readonly destination: Prefix;
  readonly records: MappingRecord[];
  readonly at: number;
}

/** The mappings among `records`. One that holds for every source is a mapping like any other. */
export function mappingsIn(records: readonly MappingRecord[]): Mapping[] {
  const mappings = records.filter(isMapping);
  for (const record of records) {
    const key = sourceDestOf(record.eid);
    if (key?.sourceLength !== 0 || mappings.some(({ eid }) => eid.equals(key.destination))) {
      continue;
    }
    mappings.push({ ...record, eid: key.destination });
  }
  return mappings;
}

export interface SourceDestEvents {
  /** What a reply says of `destination` differs from what the last reply said. */
  changed(destination: Prefix): void;
  /** `eid` has been answered with nothing but such records. */
  answered(eid: Prefix): void;
}

export class SourceDestRecords {
  readonly events: SourceDestEvents;
  readonly #context: Context;
  readonly #groups = new PrefixMap<Group>();

  constructor(context: Context, events: SourceDestEvents) {
    this.#context = context;
    this.events = events;
  }

  readonly checkpoint: Checkpoint<"keyed-records"> = {
    name: "keyed-records",
    early: true,
    revision: () => this.#groups.revision,
    save: () => this.#groups.values().map(({ records, at }) => [recordsToText(records), at]),
    restore: (saved, { shift }) => {
      for (const [text, at] of saved) {
        const records = recordsFromText(text, readRecord);
        const destination = destinationIn(records[0]).masked();
        this.#groups.set(destination, { destination, records, at: at + shift });
      }
    },
  };

  /** `sourceDest` came with the `mappings`, in the answer for `asked`. It replaces what came before. */
  take(
    asked: readonly Prefix[],
    mappings: readonly Mapping[],
    sourceDest: readonly MappingRecord[],
  ): void {
    if (sourceDest.length + this.#groups.size === 0) return;
    const { host, cache } = this.#context;
    const groups = new PrefixMap<Group>();
    for (const record of sourceDest.filter(({ ttl }) => ttl > 0)) {
      const destination = destinationIn(record).masked();
      if (!groups.get(destination)) {
        groups.set(destination, { destination, records: [], at: cache.now() });
      }
      const proxied = { ...record, authoritative: false, locators: record.locators.proxied() };
      groups.get(destination)!.records.push(proxied);
    }
    const answered = asked.filter((eid) =>
      [...mappings, ...sourceDest].some((record) => destinationIn(record).overlaps(eid))
    );
    const before = [
      ...answered.flatMap((eid) => this.#groups.match(eid) ?? []),
      ...groups.values().flatMap(({ destination }) => this.#groups.get(destination) ?? []),
    ];
    for (const { destination, records } of new Set(before)) {
      this.#groups.delete(destination);
      if (summaryOf(records) !== summaryOf(groups.get(destination)?.records)) {
        this.events.changed(destination);
      }
    }
    for (const group of groups.values()) {
      if (this.#groups.size >= MAX_DESTINATIONS) {
        host.stats.drops.table_full++;
        this.#groups.delete(this.#groups.at((host.random() >>> 0) % MAX_DESTINATIONS)!.destination);
      }
      this.#groups.set(group.destination, group);
    }
  }

  /** The records that cover `eid` or lie inside it. With `briefly`, they are given for a minute. */
  around(eid: Prefix, briefly = false): MappingRecord[] {
    if (this.#groups.size === 0) return [];
    const { cache } = this.#context;
    const { table } = this.#groups;
    const slots = new Set([table.match(eid), ...table.slots(eid).take(MAX_RECORDS)]);
    return [...slots].flatMap((slot) => this.#groups.at(slot) ?? []).flatMap(({ records, at }) =>
      records.flatMap((record) => {
        const left = at + lifetimeOf(record) - cache.now();
        if (left <= (cache.servesStale ? -cache.settings.staleFor : 0)) return [];
        const aged = { ...record, ttl: Math.max(Math.round(left / MINUTE), SHORT_TTL) };
        return [briefly ? withShortTtl(aged) : aged];
      })
    );
  }
}

function summaryOf(records: readonly MappingRecord[] = []): string {
  return `${records.map((record) => `${record.eid} ${digestOf(record)}`).sort()}`;
}
