/** Looks up the config's host names, again and again, and says what is wrong with them. */

import { lookupProblem, systemLookup, usableAmong } from "../../config/name-lookup.ts";
import { addressesFrom, isInUse, type Known, lacksAll, NAMED_LISTS } from "../../config/names.ts";
import { ConfigError } from "../../config/errors.ts";
import { type Problem, problem, problemText } from "../../control/health/problem.ts";
import { Backoff } from "../../host/backoff.ts";
import { linger } from "../../io/sockets/network.ts";
import type { Address } from "../../wire/address.ts";
import { quote } from "../../wire/text.ts";
import type { RunningConfig } from "../running-config.ts";

/** How long a start or a reload waits for answers. Later ones are taken as they come. */
const WAIT = 1000;

/** The time between two lookups of a name. The system's resolver does not tell a TTL. */
const INTERVAL = 10_000;

/** The time between two lookups while the server at the name's address is silent. */
const URGENT_INTERVAL = 2000;

/** After failures, the waits double from this up to `INTERVAL`. */
const FIRST_RETRY = 500;

/** A lookup that takes this long counts as failed, until it ends. */
const LOOKUP_TIMEOUT = 5000;

/** Each lookup takes one of Deno's 32 threads, which the poller, the log and the files need too. */
const MAX_LOOKUPS = 8;

const SILENT = lookupProblem({ code: "EAI_AGAIN" });

type List = typeof NAMED_LISTS[number];

interface Name {
  /** What the last lookup gave. */
  found: string[];
  /** Why the last lookup failed. */
  why?: string;
  readonly backoff: Backoff;
  /** From the end of the last lookup to the next one. */
  wait: number;
  /** When the last lookup ended. Negative before the first. */
  at: number;
  /** When the lookup that is under way began. */
  askedAt?: number;
}

export class NameService {
  readonly #names = new Map<string, Name>();
  #lookups = 0;

  /** Looks up all names now, and resolves once they are answered, or after `wait`. */
  async ask({ names }: RunningConfig, wait: number = WAIT): Promise<void> {
    const since = performance.now();
    const open = (): string[] => names.filter((name) => this.#of(name).at < since);
    await linger(() => {
      for (const name of open()) this.#start(name);
      return open().length > 0;
    }, wait);
  }

  /** Starts the lookups that are due. `silent` tells whether the server at an address is silent. */
  review({ names, addresses }: RunningConfig, silent: (address: Address) => boolean): void {
    const now = performance.now();
    for (const [name, { at }] of this.#names) {
      // A name that the config lacks is kept for a while, since a reload under way may need it.
      if (!names.includes(name) && now - at > INTERVAL && at > 0) this.#names.delete(name);
    }
    for (const name of names.toSorted((a, b) => this.#of(a).at - this.#of(b).at)) {
      const { at, wait, why } = this.#of(name);
      const address = addresses.get(name);
      const urgent = !why && now - at >= URGENT_INTERVAL && address && silent(address);
      if (at < 0 || now - at >= wait || urgent) this.#start(name);
    }
  }

  /**
   * `running` with the latest answers. A name keeps its `last` address while the answer includes
   * that address, or has none.
   */
  place(running: RunningConfig, last: Known = running.known): RunningConfig {
    const addresses = addressesFrom(running.written, last);
    for (const name of running.names) {
      const usable = usableAmong(this.#of(name).found, running.written.rloc);
      const stays = usable.some((each) => addresses.get(name)?.equals(each));
      if (usable.length > 0 && !stays) addresses.set(name, usable[0]);
    }
    return running.at(addresses);
  }

  /** What is wrong with the names in `lists`. */
  problems(running: RunningConfig, lists: readonly List[] = NAMED_LISTS): Problem[] {
    return lists.flatMap((list) =>
      running.written[list].flatMap((_, index) => this.#problemOf(running, list, index) ?? [])
    );
  }

  /** A mistyped name must not take the last resolver or Map-Server from an agent that works. */
  refuseLoss(file: string, next: RunningConfig, before: () => RunningConfig): void {
    const lost = NAMED_LISTS.filter((list) =>
      lacksAll(next.config, list) && before().config[list].some(isInUse)
    );
    const problems = this.problems(next, lost);
    if (problems.length > 0) throw new ConfigError(file, problems.map(problemText));
  }

  #problemOf(running: RunningConfig, list: List, index: number): Problem | undefined {
    const { written, config, addresses } = running;
    const name = written[list][index].address;
    if (typeof name !== "string") return undefined;
    const [key, address] = [`${list}[${index}].address`, addresses.get(name)];
    const { found, why, askedAt = Infinity, at } = this.#of(name);
    const usable = usableAmong(found, written.rloc);
    const hangs = performance.now() - askedAt > LOOKUP_TIMEOUT;
    if (!address || why || hangs || usable.length === 0 && at >= 0) {
      const cause = why ?? (hangs || at < 0 ? SILENT : "it has no address in the family of rloc");
      const outcome = address ? `it stays at ${address}` : "the entry is not used until that works";
      const message = `${key}: cannot look up ${quote(name)} (${cause}), so ${outcome}`;
      const hasBackup = !lacksAll(config, list);
      return problem("name_unresolved", message, { address: name, hasBackup });
    }
    const subject = `${key}: ${quote(name)}`;
    if (!isInUse(config[list][index])) {
      return problem("name_duplicate", `${subject} is ${address}, which is listed already`);
    }
    if (usable.length < 2) return undefined;
    const message = `${subject} has several addresses, and only ${address} is used`;
    return problem("name_ambiguous", message);
  }

  #of(name: string): Name {
    if (!this.#names.has(name)) {
      const backoff = new Backoff(FIRST_RETRY, INTERVAL);
      this.#names.set(name, { found: [], backoff, wait: INTERVAL, at: -1 });
    }
    return this.#names.get(name)!;
  }

  async #start(name: string): Promise<void> {
    const state = this.#of(name);
    if (state.askedAt !== undefined || this.#lookups >= MAX_LOOKUPS) return;
    state.askedAt = performance.now();
    this.#lookups++;
    try {
      Object.assign(state, { found: await systemLookup(name), why: undefined, wait: INTERVAL });
      state.backoff.reset();
    } catch (error) {
      Object.assign(state, { found: [], why: lookupProblem(error), wait: state.backoff.next() });
    }
    this.#lookups--;
    Object.assign(state, { askedAt: undefined, at: performance.now() });
  }
}
