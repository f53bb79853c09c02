/** Finds out whether the siblings would give a copy, before a restart depends on it. */

import { Timer } from "../host/clock.ts";
import type { Host } from "../host/host.ts";
import { BulkClient } from "../session/bulk-client.ts";
import type { Address, AddressKey } from "../wire/address.ts";
import { nameOf } from "../wire/bytes.ts";
import { encodeFilter } from "../wire/filter.ts";
import { BulkResult } from "../wire/map-bulk.ts";
import type { Configured } from "./settings.ts";

/** The name of no site, so the answer holds no record. */
export const ALIVE_FILTER = "+alive";

/** The waits after an answer, after a first failure, and once the sibling counts as lost. */
const REST = 12_000;
const RETRY = 1000;
const LOST_REST = 5000;

/** Siblings that start together do not start at the same moment. */
const FIRST_REST = 4000;
const MISSES_UNTIL_LOST = 2;

interface Watched {
  readonly address: Address;
  readonly timer: Timer;
  client?: BulkClient;
  misses: number;
  problem?: string;
}

export class SiblingWatch {
  readonly #host: Host;
  readonly #server: Configured;
  readonly #watched = new Map<AddressKey, Watched>();

  constructor(host: Host, server: Configured) {
    this.#host = host;
    this.#server = server;
  }

  get lost(): { address: Address; problem: string }[] {
    return [...this.#watched.values()].filter(({ misses }) => misses >= MISSES_UNTIL_LOST)
      .map(({ address, problem }) => ({ address, problem: problem! }));
  }

  /** At the start, and after each reload. */
  review(): void {
    const { siblings } = this.#server.settings;
    for (const each of this.#watched.values()) {
      if (!siblings.some(({ key }) => key === each.address.key)) this.#drop(each);
    }
    for (const address of siblings.filter(({ key }) => !this.#watched.has(key))) {
      const timer = new Timer(this.#host.clock, () => this.#ask(watched));
      const watched: Watched = { address, timer, misses: 0 };
      this.#watched.set(address.key, watched);
      timer.start(FIRST_REST);
    }
  }

  stop(): void {
    for (const each of this.#watched.values()) this.#drop(each);
  }

  #drop({ address, timer, client }: Watched): void {
    timer.stop();
    client?.close();
    this.#watched.delete(address.key);
  }

  #ask(watched: Watched): void {
    const end = (problem?: string): void => {
      watched.client?.close();
      watched.client = undefined;
      watched.problem = problem;
      const misses = watched.misses = problem === undefined ? 0 : watched.misses + 1;
      watched.timer.start(misses === 0 ? REST : misses < MISSES_UNTIL_LOST ? RETRY : LOST_REST);
    };
    const to = { address: watched.address, port: this.#host.controlPort };
    watched.client = new BulkClient(this.#host, this.#server.settings.fetch, to, end);
    watched.client.request(
      [encodeFilter(ALIVE_FILTER)],
      ({ result }) => end(result === BulkResult.SUCCESS ? undefined : nameOf(BulkResult, result)),
    );
  }
}
