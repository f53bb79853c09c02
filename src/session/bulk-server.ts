/** Serves Map-Bulk-Requests: admission, limits and back-pressure (bulk draft, section 3.4). */

import { coalesced, Timer } from "../host/clock.ts";
import { type Host, reportBadMessage, type Stream, type StreamHandler } from "../host/host.ts";
import type { DropReason } from "../host/stats.ts";
import { AddressBuckets, type Rate } from "../host/token-bucket.ts";
import type { Address } from "../wire/address.ts";
import { attempt, WireError } from "../wire/bytes.ts";
import { decodeFilter } from "../wire/filter.ts";
import {
  BulkFramer,
  type BulkMessage,
  type BulkRequest,
  BulkResult,
  encodeBulk,
  MAX_BULK_REQUEST,
} from "../wire/map-bulk.ts";
import { type BulkTable, BulkTransaction } from "./bulk-transaction.ts";

export interface BulkServerSettings {
  readonly type: number;
  readonly serve: boolean;
  readonly maxFilters: number;
  readonly maxTransactions: number;
  readonly maxPerClient: number;
  readonly rate: Rate;
  /** A connection that neither asks nor reads is closed after this long. */
  readonly idleTimeout: number;
}

/** The table that `client` may read. "wait" is for a peer whose discovery has not finished. */
export type Authorize = (client: Address) => BulkTable | "wait" | undefined;

/** No message is produced while this many bytes are unsent. */
const HIGH_WATER = 65_536;

/** Only refusals are written beyond `HIGH_WATER`. A client that leaves this much unread is cut off. */
const MAX_BACKLOG = 4 * HIGH_WATER;

/** Followers stay for good, so they get only this share of the transactions. The rest is for copies. */
const FOLLOWERS_SHARE = 7 / 8;

const HEARTBEAT_INTERVAL = 2000;
const TRUST_WAIT = 3000;
const TRUST_POLL = 20;
const MAX_WAITING_REQUESTS = 16;

export class BulkServer {
  settings: BulkServerSettings;
  readonly host: Host;
  readonly authorize: Authorize;
  readonly connections: Set<BulkConnection> = new Set();
  /**
   * Requests declined as BULK-PROHIBITED. Every agent tries its resolver once, so they are no
   * fault.
   */
  prohibited = 0;
  readonly #buckets: AddressBuckets;

  constructor(host: Host, settings: BulkServerSettings, authorize: Authorize) {
    this.host = host;
    this.settings = settings;
    this.authorize = authorize;
    this.#buckets = new AddressBuckets(host.clock);
  }

  accept(stream: Stream): StreamHandler {
    const connection = new BulkConnection(this, stream);
    this.connections.add(connection);
    return connection;
  }

  /** Open transactions: all of them, or those of one client. */
  transactions(client?: Address): number {
    let count = 0;
    for (const { stream, open } of this.connections) {
      if (!client || stream.remote.equals(client)) count += open.length;
    }
    return count;
  }

  /** The result code for one more request from a client that may ask. */
  admit(client: Address, { filters }: BulkRequest): number {
    const { rate, maxPerClient, maxTransactions } = this.settings;
    if (this.transactions(client) >= maxPerClient || !this.#buckets.take(client, rate)) {
      this.host.stats.drops.rate_limited++;
      return BulkResult["BULK-LIMIT"];
    }
    const follows = filters.some((filter) => decodeFilter(filter).kind === "follow");
    const limit = follows ? Math.ceil(maxTransactions * FOLLOWERS_SHARE) : maxTransactions;
    if (this.transactions() < limit) return BulkResult.SUCCESS;
    this.host.stats.drops.table_full++;
    return BulkResult["OUT-OF-RESOURCES"];
  }

  stop(): void {
    for (const connection of this.connections) connection.abort();
  }
}

class BulkConnection implements StreamHandler {
  readonly stream: Stream;
  /** The transactions take turns: one that has sent a message goes to the back. */
  readonly open: BulkTransaction[] = [];

  readonly #server: BulkServer;
  readonly #host: Host;
  readonly #framer: BulkFramer;
  readonly #wake: () => void;
  readonly #heartbeat: Timer;
  readonly #trustPoll: Timer;
  #waiting: BulkRequest[] = [];
  #untrustedSince: number | undefined;
  #activeAt: number;
  #ended = false;

  constructor(server: BulkServer, stream: Stream) {
    const { clock } = server.host;
    this.#server = server;
    this.#host = server.host;
    this.stream = stream;
    this.#framer = new BulkFramer(server.settings.type, MAX_BULK_REQUEST);
    this.#wake = coalesced(clock, () => this.#pump());
    this.#trustPoll = new Timer(clock, this.#wake);
    this.#heartbeat = new Timer(clock, () => this.#beat());
    this.#heartbeat.start(HEARTBEAT_INTERVAL);
    this.#activeAt = clock.now();
  }

  get #alive(): boolean {
    return this.#server.connections.has(this);
  }

  data(bytes: Uint8Array): void {
    const error = attempt(() => this.#framer.push(bytes, (message) => this.#receive(message)));
    if (error instanceof WireError) {
      reportBadMessage(this.#host, this.stream.remote, error);
      this.abort();
    }
  }

  drained(): void {
    this.#wake();
  }

  ended(): void {
    this.#ended = true;
    this.#wake();
  }

  closed(): void {
    this.#server.connections.delete(this);
    this.#heartbeat.stop();
    this.#trustPoll.stop();
    for (const transaction of this.open.splice(0)) transaction.close();
  }

  abort(reason?: DropReason): void {
    if (reason) this.#host.stats.drops[reason]++;
    this.stream.abort();
    this.closed();
  }

  #receive(message: BulkMessage): void {
    if (!this.#alive) return;
    if (message.reply) return this.abort("unexpected_message");
    const table = this.#server.authorize(this.stream.remote);
    if (table === "wait") {
      if (this.#waiting.push(message) > MAX_WAITING_REQUESTS) this.abort("untrusted_source");
    } else this.#begin(message, table);
    this.#wake();
  }

  #begin(request: BulkRequest, table: BulkTable | undefined): void {
    const { settings } = this.#server;
    let result: number = BulkResult["BULK-PROHIBITED"];
    if (table && settings.serve) result = this.#server.admit(this.stream.remote, request);
    else {
      this.#host.stats.drops.untrusted_source++;
      this.#server.prohibited++;
    }
    if (result === BulkResult.SUCCESS) {
      this.open.push(
        new BulkTransaction(request, this.stream.remote, table!, settings.maxFilters, this.#wake),
      );
      return;
    }
    this.#write({ reply: true, id: request.id, more: false, result, filters: [], records: [] });
    if (this.stream.backlog > MAX_BACKLOG) this.abort("connection_timeout");
  }

  #pump(): void {
    if (!this.#alive || !this.#checkTrust()) return;
    if (this.open.some((transaction) => transaction.overrun)) {
      this.#host.log("follower_cut_off", `${this.stream.remote} fell behind and must copy afresh`);
      return this.abort();
    }
    for (let turn = 0; this.stream.backlog < HIGH_WATER; turn++) {
      const index = this.open.findIndex((transaction) => transaction.hasWork);
      if (index < 0) break;
      if (turn > 0) return this.#wake();
      const [transaction] = this.open.splice(index, 1);
      const message = transaction.next();
      if (transaction.finished) transaction.close();
      else this.open.push(transaction);
      this.#activeAt = this.#host.clock.now();
      if (!message) continue;
      this.#host.stats.counters.bulk_records_sent += message.records.length;
      this.#write(message);
    }
    if (this.#ended && this.open.every((each) => each.follows && !each.hasWork)) {
      this.stream.close();
      this.closed();
    }
  }

  /** Trust is checked before every turn, since a peer can lose it in the middle of a copy. */
  #checkTrust(): boolean {
    const table = this.#server.authorize(this.stream.remote);
    const now = this.#host.clock.now();
    if (table === "wait" && now - (this.#untrustedSince ??= now) < TRUST_WAIT) {
      this.#trustPoll.ensure(TRUST_POLL);
      return false;
    }
    // A peer that was only slow is not told BULK-PROHIBITED, after which it may never ask again.
    if (table === "wait" || !table && this.open.length > 0) {
      this.abort("untrusted_source");
      return false;
    }
    this.#untrustedSince = undefined;
    for (const request of this.#waiting.splice(0)) if (this.#alive) this.#begin(request, table);
    return this.#alive;
  }

  #beat(): void {
    if (this.#host.clock.now() - this.#activeAt > this.#server.settings.idleTimeout) {
      return this.abort("connection_timeout");
    }
    for (const transaction of this.open) if (transaction.follows) transaction.heartbeat();
    this.#heartbeat.start(HEARTBEAT_INTERVAL);
    this.#wake();
  }

  #write(message: Parameters<typeof encodeBulk>[1]): void {
    this.stream.write(encodeBulk(this.#server.settings.type, message));
  }
}
