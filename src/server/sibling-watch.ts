/** Finds out whether the siblings would give a copy, before a restart depends on it. */

import type { Host } from "../host/host.ts";
import { LivenessMonitor } from "../host/liveness.ts";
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
  readonly monitor: LivenessMonitor;
  client?: BulkClient;
  /** How long the last request took. The wait for the next one starts at its end. */
  duration: number;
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
    return [...this.#watched.values()].filter(({ monitor }) => !monitor.up)
      .map(({ address, problem }) => ({ address, problem: problem ?? "no answer" }));
  }

  /** At the start, and after each reload. */
  review(): void {
    const { siblings } = this.#server.settings;
    for (const each of this.#watched.values()) {
      if (!siblings.some(({ key }) => key === each.address.key)) this.#drop(each);
    }
    for (const address of siblings.filter(({ key }) => !this.#watched.has(key))) {
      const monitor: LivenessMonitor = new LivenessMonitor(this.#host.clock, {
        interval: () => watched.duration + (monitor.up ? REST : LOST_REST),
        // The bulk client gives up sooner, and says why.
        timeout: () => 2 * this.#server.settings.fetch.timeout,
        maxMisses: () => MISSES_UNTIL_LOST,
        probe: () => this.#ask(watched),
        changed: () => {},
      });
      const watched: Watched = { address, monitor, duration: 0 };
      this.#watched.set(address.key, watched);
      monitor.start(FIRST_REST);
    }
  }

  stop(): void {
    for (const each of this.#watched.values()) this.#drop(each);
  }

  #drop({ address, monitor, client }: Watched): void {
    monitor.stop();
    client?.close();
    this.#watched.delete(address.key);
  }

  #ask(watched: Watched): true {
    const [{ clock }, { monitor }] = [this.#host, watched];
    const askedAt = clock.now();
    watched.client?.close();
    const end = (problem?: string): void => {
      watched.client?.close();
      watched.client = undefined;
      watched.problem = problem;
      watched.duration = clock.now() - askedAt;
      if (problem === undefined) monitor.heard();
      else monitor.failed(monitor.misses === 0 ? RETRY : 0);
    };
    const to = { address: watched.address, port: this.#host.controlPort };
    watched.client = new BulkClient(this.#host, this.#server.settings.fetch, to, end);
    watched.client.request(
      [encodeFilter(ALIVE_FILTER)],
      ({ result }) => end(result === BulkResult.SUCCESS ? undefined : nameOf(BulkResult, result)),
    );
    return true;
  }
}
