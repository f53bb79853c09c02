/** One connection to a bulk source, carrying any number of transactions (bulk draft, section 3.5). */

import { Timer } from "../host/clock.ts";
import { type Host, reportBadMessage, type Stream, type StreamHandler } from "../host/host.ts";
import type { Address } from "../wire/address.ts";
import { attempt, concatAll, WireError } from "../wire/bytes.ts";
import {
  BulkFramer,
  type BulkMessage,
  type BulkReply,
  BulkResult,
  encodeBulk,
  MAX_BULK_REPLY,
} from "../wire/map-bulk.ts";

export interface BulkClientSettings {
  readonly type: number;
  /** How long a source may stay silent. */
  readonly timeout: number;
}

interface Transaction {
  readonly onReply: (reply: BulkReply) => void;
  /** The transaction follows a table, so it never ends, and an empty message is a heartbeat. */
  readonly endless: boolean;
}

/** A followed source sends a heartbeat every 2 s, and is given up after this many timeouts. */
const FOLLOW_TIMEOUTS = 3;

/** Whether `reply` is the last message of its transaction. */
export function endsTransaction(reply: BulkReply): boolean {
  return !reply.more || reply.result !== BulkResult.SUCCESS;
}

export class BulkClient implements StreamHandler {
  /** When a request was last sent, or a transaction with an end last advanced. */
  progressAt: number;

  readonly #host: Host;
  readonly #settings: BulkClientSettings;
  readonly #stream: Stream;
  readonly #framer: BulkFramer;
  readonly #onFailure: (reason: string) => void;
  readonly #open = new Map<number, Transaction>();
  readonly #watchdog: Timer;
  #heardAt: number;
  #nextId: number;
  #gathered: Uint8Array[] | undefined;

  /** `onFailure` is called once if the connection is lost, silent or unreadable. */
  constructor(
    host: Host,
    settings: BulkClientSettings,
    to: { readonly address: Address; readonly port: number },
    onFailure: (reason: string) => void,
  ) {
    this.#host = host;
    this.#settings = settings;
    this.#onFailure = onFailure;
    this.#framer = new BulkFramer(settings.type, MAX_BULK_REPLY);
    this.#nextId = host.random();
    this.progressAt = this.#heardAt = host.clock.now();
    this.#watchdog = new Timer(host.clock, () => this.#watch());
    this.#watchdog.start(settings.timeout / 4);
    this.#stream = host.connect(to.address, to.port);
    this.#stream.handler = this;
  }

  get idle(): boolean {
    return this.#open.size === 0;
  }

  request(filters: readonly Uint8Array[], onReply: Transaction["onReply"], endless = false): void {
    const id = this.#nextId++ >>> 0;
    this.#open.set(id, { onReply, endless });
    this.progressAt = this.#host.clock.now();
    const request = encodeBulk(this.#settings.type, { reply: false, id, filters });
    if (this.#gathered) this.#gathered.push(request);
    else this.#stream.write(request);
  }

  /** The requests that `task` makes leave in one write, and so begin at the same moment. */
  together(task: () => void): void {
    const gathered: Uint8Array[] = this.#gathered = [];
    task();
    this.#gathered = undefined;
    this.#stream.write(concatAll(gathered));
  }

  close(): void {
    this.#watchdog.stop();
    this.#open.clear();
    this.#stream.abort();
  }

  data(bytes: Uint8Array): void {
    const error = attempt(() => this.#framer.push(bytes, (message) => this.#receive(message)));
    if (error instanceof WireError && !this.idle) {
      reportBadMessage(this.#host, this.#stream.remote, error);
      this.closed(error.message);
    }
  }

  closed(reason: string): void {
    this.close();
    this.#onFailure(reason);
  }

  #receive(message: BulkMessage): void {
    const transaction = this.#open.get(message.id);
    if (!message.reply || !transaction) {
      this.#host.stats.drops.unknown_nonce++;
      return;
    }
    this.#heardAt = this.#host.clock.now();
    const last = endsTransaction(message);
    if (last) this.#open.delete(message.id);
    if (!transaction.endless && (last || message.records.length > 0)) {
      this.progressAt = this.#heardAt;
    }
    this.#host.stats.counters.bulk_records_received += message.records.length;
    transaction.onReply(message);
  }

  #watch(): void {
    const { timeout } = this.#settings;
    const copying = [...this.#open.values()].some(({ endless }) => !endless);
    const limit = copying ? timeout : FOLLOW_TIMEOUTS * timeout;
    const last = copying ? this.progressAt : Math.max(this.#heardAt, this.progressAt);
    if (this.#host.clock.now() - last < limit) this.#watchdog.start(timeout / 4);
    else this.closed(`silent for ${limit / 1000} s`);
  }
}
