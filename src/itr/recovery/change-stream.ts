/** Takes what a followed peer or Map-Server streams, and says for how long that has been whole. */

import { endsTransaction } from "../../session/bulk-client.ts";
import { NONE } from "../../table/columns.ts";
import { type Filter, parseFilter } from "../../wire/filter.ts";
import type { BulkReply } from "../../wire/map-bulk.ts";
import { lifetimeOf, type Mapping } from "../../wire/record.ts";
import type { Arrival, Lifetime, OpenImport } from "../cache/events.ts";
import type { MapCache } from "../cache/map-cache.ts";
import { exactLifetime } from "../cache/snapshot.ts";
import { Origin } from "../cache/states.ts";

export function takeRecords(
  owner: MapCache,
  into: OpenImport,
  { records, exact }: BulkReply,
  wanted?: (record: Mapping) => boolean,
): void {
  const all = exact ? exactLifetime : lifetimeOf;
  const lifetime: Lifetime = wanted ? (each) => wanted(each) ? all(each) : undefined : all;
  owner.apply({ kind: "copied", into, records, lifetime });
}

/** Must be closed. */
export class ChangeStream {
  /** The source has answered the request. */
  heard = false;

  readonly #owner: MapCache;
  readonly #arrival: Arrival;
  readonly #filters: readonly Filter[];
  readonly #openedAt: number;
  #import: OpenImport;
  /** What comes from this source counts as confirmed. */
  #confirms = false;

  /** A change outside the copy's `filters` is taken only for what the map-cache has anyway. */
  constructor(owner: MapCache, arrival: Arrival, filters: readonly string[]) {
    this.#owner = owner;
    this.#arrival = { ...arrival, current: true };
    this.#filters = filters.map(parseFilter);
    this.#openedAt = owner.view.now();
    this.#import = owner.openImport(this.#arrival);
  }

  get overrun(): boolean {
    return this.#import.overrun;
  }

  take(reply: BulkReply): void {
    const { origin, source, secondary } = this.#arrival;
    this.heard = true;
    if (origin === Origin["resolver-bulk"] && !secondary && !endsTransaction(reply)) {
      this.#confirms = true;
      this.#owner.apply({ kind: "following", resolver: source!, since: this.#openedAt });
    }
    takeRecords(this.#owner, this.#import, reply, (record) => this.#wants(record));
    if (reply.records.length > 0 || this.overrun) return;
    // An empty message says that we have caught up: no later record leans on an earlier one.
    this.#import.close();
    this.#import = this.#owner.openImport(this.#arrival);
  }

  close(): void {
    this.#import.close();
    if (!this.#confirms) return;
    this.#confirms = false;
    this.#owner.apply({ kind: "following-ended", resolver: this.#arrival.source! });
  }

  #wants({ eid }: Mapping): boolean {
    return this.#filters.some((filter) =>
      filter.kind === "any" || filter.kind === "prefix" && filter.prefix.covers(eid)
    ) || this.#owner.view.table.match(eid) !== NONE;
  }
}
