/** Copies the registrations of other Map-Servers at start, to answer until the ETRs return. */

import { Backoff } from "../host/backoff.ts";
import { Timer } from "../host/clock.ts";
import { counted } from "../host/counts.ts";
import type { Host } from "../host/host.ts";
import { BulkClient, endsTransaction } from "../session/bulk-client.ts";
import type { Address } from "../wire/address.ts";
import { nameOf } from "../wire/bytes.ts";
import { ANY_FILTER, encodeFilter } from "../wire/filter.ts";
import { type BulkReply, BulkResult } from "../wire/map-bulk.ts";
import { isMapping, type Mapping } from "../wire/record.ts";
import type { Configured } from "./settings.ts";

export interface SiblingEvents {
  /** Returns whether the record was kept. */
  copied(record: Mapping, from: Address): boolean;
  /** Every sibling has been copied or has failed once. */
  settled(): void;
}

export interface Sibling {
  readonly address: Address;
  state: "copying" | "copied" | "failed";
  records: number;
  problem?: string;
}

/** Once a sibling has sent nothing for this long, Map-Requests no longer wait for its copy. */
const STALL_TIMEOUT = 1000;

/** A failed copy is tried again with back-off, for about a minute. By then the ETRs are back. */
const FIRST_RETRY = 1000;
const MAX_RETRIES = 6;

/** Map-Requests wait for the copies for this long after the start, at most. */
const LONGEST_WAIT = 30_000;

export class Siblings {
  all: readonly Sibling[] = [];
  /** A copy is under way, so no negative reply may be given inside a site yet. */
  pending = false;

  readonly #host: Host;
  readonly #server: Configured;
  readonly #events: SiblingEvents;
  readonly #clients = new Map<Sibling, BulkClient>();
  readonly #retries: Timer[] = [];
  readonly #watchdog: Timer;
  #startedAt = 0;

  constructor(host: Host, server: Configured, events: SiblingEvents) {
    this.#host = host;
    this.#server = server;
    this.#events = events;
    this.#watchdog = new Timer(host.clock, () => this.#review());
  }

  start(): void {
    this.all = this.#server.settings.siblings
      .map((address) => ({ address, state: "copying", records: 0 }));
    this.pending = this.all.length > 0;
    this.#startedAt = this.#host.clock.now();
    for (const sibling of this.all) this.#copy(sibling, new Backoff(FIRST_RETRY, Infinity));
    this.#review();
  }

  stop(): void {
    for (const client of this.#clients.values()) client.close();
    for (const timer of [...this.#retries, this.#watchdog]) timer.stop();
  }

  #copy(sibling: Sibling, backoff: Backoff): void {
    const host = this.#host;
    const { address } = sibling;
    const end = (problem?: string): void => {
      this.#clients.get(sibling)!.close();
      this.#clients.delete(sibling);
      if (problem === undefined) {
        host.log(
          "copy_finished",
          `copied ${counted(sibling.records, "record")} from sibling ${address}`,
        );
      } else if (problem !== sibling.problem) {
        host.log("copy_failed", `cannot copy from sibling ${address}: ${problem}`);
      }
      Object.assign(sibling, { state: problem === undefined ? "copied" : "failed", problem });
      if (problem !== undefined && backoff.failures < MAX_RETRIES) {
        const retry = new Timer(host.clock, () => this.#copy(sibling, backoff));
        this.#retries.push(retry);
        retry.start(backoff.next());
      }
      this.#review();
    };
    const to = { address, port: host.controlPort };
    const client = new BulkClient(host, this.#server.settings.fetch, to, end);
    this.#clients.set(sibling, client);
    client.request([encodeFilter(ANY_FILTER)], (reply: BulkReply) => {
      if (reply.result !== BulkResult.SUCCESS) return end(nameOf(BulkResult, reply.result));
      for (const record of reply.records.list().filter(isMapping)) {
        if (this.#events.copied(record, address)) sibling.records++;
      }
      if (endsTransaction(reply)) end();
    });
  }

  #review(): void {
    if (!this.pending) return;
    const now = this.#host.clock.now();
    const advancing = this.#clients.entries().some(([{ state }, { progressAt }]) =>
      state === "copying" && now - progressAt < STALL_TIMEOUT
    );
    if (advancing && now - this.#startedAt < LONGEST_WAIT) {
      return this.#watchdog.start(STALL_TIMEOUT / 4);
    }
    this.pending = false;
    this.#events.settled();
  }
}
