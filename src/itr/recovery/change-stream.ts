/** Takes what a followed peer or Map-Server streams, and says for how long that has been whole. */

import { endsTransaction } from "../../session/bulk-client.ts";
import { NONE } from "../../table/columns.ts";
import { type Filter, parseFilter } from "../../wire/filter.ts";
import type { BulkReply } from "../../wire/map-bulk.ts";
import { lifetimeOf, type Mapping } from "../../wire/record.ts";
import { type Arrival, Origin } from "../cache/events.ts";
import { CacheImport, exactLifetime } from "../cache/import.ts";
import type { MapCache } from "../cache/map-cache.ts";

export interface StreamOptions {
  /** Those of the copy. A change outside them is taken only for what the cache has anyway. */
  readonly filters: readonly string[];
  broke?(): void;
}

export function takeRecords(
  into: CacheImport,
  { records, exact }: BulkReply,
  wanted?: (record: Mapping) => boolean,
): void {
  const lifeOf = exact ? exactLifetime : lifetimeOf;
  into.addPacked(
    records,
    exact === true,
    wanted ? (each) => wanted(each) ? lifeOf(each) : undefined : lifeOf,
  );
}

/** Must be closed. */
export class ChangeStream {
  /** The source has answered the request. */
  heard = false;

  readonly #cache: MapCache;
  readonly #arrival: Arrival;
  readonly #options: StreamOptions;
  readonly #filters: readonly Filter[];
  readonly #openedAt: number;
  #import: CacheImport;
  /** What comes from this source counts as confirmed. */
  #confirms = false;

  constructor(cache: MapCache, arrival: Arrival, options: StreamOptions) {
    this.#cache = cache;
    this.#arrival = { ...arrival, current: true };
    this.#options = options;
    this.#filters = options.filters.map(parseFilter);
    this.#openedAt = cache.now();
    this.#import = new CacheImport(cache, this.#arrival);
  }

  get overrun(): boolean {
    return this.#import.overrun;
  }

  take(reply: BulkReply): void {
    const { origin, source, secondary } = this.#arrival;
    this.heard = true;
    if (origin === Origin["resolver-bulk"] && !secondary && !endsTransaction(reply)) {
      this.#confirms = true;
      this.#cache.sources.setFollowed(source!, this.#openedAt);
    }
    takeRecords(this.#import, reply, (record) => this.#wants(record));
    if (reply.records.length > 0 || this.overrun) return;
    // An empty message says that we have caught up: no later record leans on an earlier one.
    this.#import.close();
    this.#import = new CacheImport(this.#cache, this.#arrival);
  }

  close(): void {
    this.#import.close();
    if (!this.#confirms) return;
    this.#confirms = false;
    this.#cache.sources.setFollowed(this.#arrival.source!, Infinity);
    this.#options.broke?.();
  }

  #wants({ eid }: Mapping): boolean {
    return this.#filters.some((filter) =>
      filter.kind === "any" || filter.kind === "prefix" && filter.prefix.covers(eid)
    ) || this.#cache.table.match(eid) !== NONE;
  }
}
