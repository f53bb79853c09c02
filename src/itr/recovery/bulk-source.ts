/** Copies from one peer or resolver, and obeys what it answers (bulk draft, section 3.5). */

import { Backoff } from "../../host/backoff.ts";
import { counted } from "../../host/counts.ts";
import { jittered } from "../../host/host.ts";
import { BulkClient, endsTransaction } from "../../session/bulk-client.ts";
import { isMemoryShort } from "../../table/columns.ts";
import type { Address } from "../../wire/address.ts";
import { nameOf } from "../../wire/bytes.ts";
import {
  decodeFilter,
  describeFilter,
  encodeFilter,
  EXACT_FILTER,
  FOLLOW_FILTER,
} from "../../wire/filter.ts";
import {
  type BulkReply,
  BulkResult,
  FilterCode,
  type ReturnedFilter,
} from "../../wire/map-bulk.ts";
import { MAX_RECORDS, pack } from "../../wire/record.ts";
import type { Context } from "../cache/context.ts";
import type { Arrival, OpenImport } from "../cache/events.ts";
import { Origin } from "../cache/states.ts";
import { ChangeStream, takeRecords } from "./change-stream.ts";

export type SourceState = "waiting" | "copying" | "following" | "copied" | "refused";

export interface SourceOptions {
  readonly kind: "peer" | "resolver";
  readonly address: Address;
  readonly filters: readonly string[];
  /** The source is a resolver, but not the first. */
  readonly secondary?: boolean;
  /** Called for every Map-Bulk-Reply. Returns false if the sender is no longer to be believed. */
  heard(): boolean;
  /** A copy has ended; `whole` if it brought all that the filters can select. */
  ended(whole: boolean): void;
}

/** The waits after a failure double between these. */
const FIRST_RETRY = 250;
const LAST_RETRY = 60_000;

/** Section 3.5, for FILTER-LOCAL. */
const LOCAL_WAIT = 60_000;

/** A source that never ends its copy is given up after this long. */
const MAX_COPY_TIME = 600_000;

export class BulkSource {
  readonly options: SourceOptions;
  state: SourceState = "waiting";
  /** Records of the present or last copy. */
  records = 0;
  /** Why the last attempt failed. */
  problem: string | undefined;
  /** No copy starts before this time. */
  dueAt = 0;
  /** Attempts that have failed since the last whole copy, and whether there has been one. */
  misses = 0;
  everCopied = false;

  readonly #context: Context;
  #client: BulkClient | undefined;
  readonly #imports = new Set<OpenImport>();
  #follow: ChangeStream | undefined;
  /** The additions to the draft that it has returned as unknown. */
  readonly #unsupported = new Set<string>();
  /** Filters that came back BAD or UNSUPPORTED, which are never sent again. */
  readonly #banned = new Set<string>();
  /** The filters that the next attempt sends, if not all. */
  #deferred: Uint8Array[] = [];
  /** A timer of the draft, which neither a new start nor a returning peer may cut short. */
  #forbiddenUntil = 0;
  #accepted = false;
  readonly #backoff = new Backoff(FIRST_RETRY, LAST_RETRY);
  #startedAt = 0;

  constructor(context: Context, options: SourceOptions) {
    this.#context = context;
    this.options = options;
  }

  get progressAt(): number {
    return this.#client?.progressAt ?? -Infinity;
  }

  /** The source may be another program now. */
  forgetRefusals(): void {
    this.#unsupported.clear();
  }

  /** A failed copy need not wait out its back-off. The rest of a copy keeps to the draft's timer. */
  retryNow(): void {
    if (this.state === "waiting" && this.#deferred.length === 0) this.reset();
  }

  /** Wants a new, whole copy as soon as the draft allows. */
  reset(): void {
    if (this.state === "refused") return;
    this.stop();
    this.state = "waiting";
    this.#deferred = [];
    this.#backoff.reset();
    this.dueAt = this.#forbiddenUntil;
  }

  stop(): void {
    this.#client?.close();
    for (const each of this.#imports) each.close();
    this.#imports.clear();
    this.#follow?.close();
    this.#client = this.#follow = undefined;
  }

  start(to: { readonly address: Address; readonly port: number }): void {
    const { host, settings } = this.#context;
    const { kind, address } = this.options;
    const filters = this.#deferred.length > 0 ? this.#deferred : this.options.filters
      .map(encodeFilter).filter((filter) => !this.#banned.has(describeFilter(filter)));
    this.stop();
    if (filters.length === 0) return this.#refuse("it takes none of the filters");
    if (this.#deferred.length === 0) this.#accepted = false;
    this.#deferred = [];
    this.state = "copying";
    this.records = 0;
    this.#startedAt = host.clock.now();
    host.log("copy_started", `copying from ${kind} ${address}`);
    this.#client = new BulkClient(host, settings.fetch, to, (reason) => this.#fail(reason));
    // No change may fall between the copy and the following. A resolver may grant only the first.
    this.#client.together(() => {
      if (kind === "peer" && settings.peers!.follow) this.#requestChanges();
      for (const run of pack(filters, MAX_RECORDS, () => 1)) this.#request(run);
      if (kind === "resolver") this.#requestChanges();
    });
  }

  #requestChanges(): void {
    if (this.#unsupported.has(FOLLOW_FILTER)) return;
    this.#follow = new ChangeStream(this.#context.cacheOwner, this.#arrival, this.options.filters);
    const filters = [encodeFilter(FOLLOW_FILTER), ...this.#additions];
    this.#client!.request(filters, (reply) => this.#takeChanges(reply), true);
  }

  get #arrival(): Arrival {
    const { kind, address, secondary } = this.options;
    return {
      origin: Origin[kind === "peer" ? "peer" : "resolver-bulk"],
      source: address,
      secondary,
    };
  }

  get #additions(): Uint8Array[] {
    const exact = this.options.kind === "peer" && !this.#unsupported.has(EXACT_FILTER);
    return exact ? [encodeFilter(EXACT_FILTER)] : [];
  }

  #request(filters: readonly Uint8Array[]): void {
    const { host, cacheOwner } = this.#context;
    const copy = cacheOwner.openImport(this.#arrival);
    const open = new Map(filters.map((filter) => [describeFilter(filter), filter]));
    const surplus: Uint8Array[] = [];
    this.#imports.add(copy);
    this.#client!.request([...filters, ...this.#additions], (reply) => {
      if (!this.#admit(reply)) return;
      for (const returned of reply.filters) {
        // Only a filter that was sent counts, and once: the lists here stay bounded.
        if (open.delete(describeFilter(returned.filter))) this.#takeBack(returned, surplus);
      }
      this.records += reply.records.length;
      takeRecords(cacheOwner, copy, reply);
      if (copy.overrun) return this.#fail("the cache changed too much meanwhile");
      if (host.clock.now() - this.#startedAt > MAX_COPY_TIME) return this.#fail("it does not end");
      if (copy.full) return this.#giveUp();
      if (!endsTransaction(reply)) return;
      this.#accepted ||= open.size > 0;
      copy.close();
      this.#imports.delete(copy);
      this.#requestSurplus(surplus, filters.length);
      if (this.#imports.size === 0) this.#finish();
    });
  }

  /** Filters beyond the source's limit go out again in smaller requests, so that this ends. */
  #requestSurplus(surplus: Uint8Array[], asked: number): void {
    const size = surplus.length < asked ? surplus.length : Math.floor(asked / 2);
    if (size === 0) this.#deferred.push(...surplus);
    else for (const run of pack(surplus, size, () => 1)) this.#request(run);
  }

  #takeBack({ code, filter }: ReturnedFilter, surplus: Uint8Array[]): void {
    const text = describeFilter(filter);
    if (code === FilterCode["FILTER-MAX"]) return void surplus.push(filter);
    if (code === FilterCode["FILTER-LOCAL"]) this.#deferred.push(filter);
    else this.#banned.add(text);
    if (code === FilterCode["FILTER-UNSUPPORTED"]) {
      // Section 3.5: nor any other filter in that format.
      const { kind } = decodeFilter(filter);
      for (const other of this.options.filters.map(encodeFilter)) {
        if (decodeFilter(other).kind === kind) this.#banned.add(describeFilter(other));
      }
    }
    const message = `${this.options.address} returned "${text}": ${nameOf(FilterCode, code)}`;
    this.#context.host.log("filter_returned", message);
  }

  #takeChanges(reply: BulkReply): void {
    const declined = this.options.kind === "resolver" && reply.result !== BulkResult.SUCCESS;
    if (!declined && !this.#admit(reply)) return;
    const follow = this.#follow!;
    follow.take(reply);
    if (follow.overrun) this.#fail("the cache changed too much meanwhile");
    else if (endsTransaction(reply)) {
      follow.close();
      this.#follow = undefined;
      if (this.state === "following") this.#rest();
    }
  }

  /** Whether the reply's result is SUCCESS. If not, the attempt has ended. */
  #admit({ result, filters }: BulkReply): boolean {
    const { host, settings: { fetch } } = this.#context;
    const name = nameOf(BulkResult, result);
    for (const { code, filter } of filters) {
      const text = describeFilter(filter);
      const unknown = code === FilterCode["FILTER-UNSUPPORTED"] ||
        code === FilterCode["FILTER-BAD"];
      if (unknown && (text === FOLLOW_FILTER || text === EXACT_FILTER)) this.#unsupported.add(text);
    }
    if (!this.options.heard()) this.#fail("it is no longer trusted");
    else if (result === BulkResult.SUCCESS) return true;
    else if (result === BulkResult["BULK-PROHIBITED"]) this.#refuse(name);
    else {
      const wait = result === BulkResult["OUT-OF-RESOURCES"]
        ? fetch.resourcesWait
        : fetch.limitWait;
      this.#forbiddenUntil = host.clock.now() + wait;
      this.#fail(name);
    }
    return false;
  }

  #finish(): void {
    const { host } = this.#context;
    const { kind, address } = this.options;
    const seconds = ((host.clock.now() - this.#startedAt) / 1000).toFixed(2);
    host.log(
      "copy_finished",
      `copied ${counted(this.records, "record")} from ${kind} ${address} in ${seconds} s`,
    );
    this.#backoff.reset();
    this.misses = 0;
    this.everCopied = true;
    this.problem = undefined;
    if (this.#deferred.length > 0) {
      this.stop();
      this.state = "waiting";
      this.problem = "FILTER-LOCAL";
      this.dueAt = this.#forbiddenUntil = host.clock.now() + LOCAL_WAIT;
    } else if (this.#follow) {
      this.state = "following";
      this.dueAt = Infinity;
    } else this.#rest();
    this.options.ended(this.#accepted && this.#deferred.length === 0);
  }

  /** A peer that cannot be followed is polled. */
  #rest(): void {
    const { host, settings: { peers } } = this.#context;
    this.stop();
    this.state = "copied";
    const polls = this.options.kind === "peer" && peers!.follow;
    this.dueAt = polls ? host.clock.now() + jittered(host, peers!.pollInterval) : Infinity;
  }

  /** The most used came first, so a full cache holds what matters most. */
  #giveUp(): void {
    const limit = isMemoryShort(false) ? "the limit on memory" : "cache.max_entries";
    this.#report(`the cache is full; raise ${limit}`);
    this.#rest();
    this.options.ended(true);
  }

  #refuse(reason: string): void {
    this.#report(reason);
    this.state = "refused";
    this.dueAt = Infinity;
    this.options.ended(false);
  }

  #fail(reason: string): void {
    const { host } = this.#context;
    // A source may pass over a request that it does not understand.
    if (this.state === "following" && !this.#follow!.heard) return this.#rest();
    this.#report(reason);
    this.misses++;
    this.state = "waiting";
    this.#deferred = [];
    const wait = jittered(host, this.#backoff.next());
    this.dueAt = Math.max(host.clock.now() + wait, this.#forbiddenUntil);
    this.options.ended(false);
  }

  #report(reason: string): void {
    const { kind, address } = this.options;
    this.stop();
    if (reason !== this.problem) {
      this.#context.host.log("copy_failed", `cannot copy from ${kind} ${address}: ${reason}`);
    }
    this.problem = reason;
  }
}
