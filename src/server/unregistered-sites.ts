/** The sites that have nothing registered, and that ITRs keep asking for. */

import { BoundedMap } from "../host/bounded-map.ts";
import type { Clock } from "../host/clock.ts";
import type { Registry } from "./registry.ts";
import type { Configured } from "./settings.ts";

const MAX_SITES = 64;

/** A site is reported once it has been asked for over this long. A restarting ETR is back sooner. */
const GRACE = 5000;

/** A site is forgotten after this long without a request. A negative reply lasts a minute. */
const MEMORY = 90_000;

export class UnregisteredSites {
  readonly #clock: Clock;
  readonly #server: Configured;
  readonly #registry: Registry;
  /** By the site's name. */
  readonly #denials = new BoundedMap<string, { first: number; last: number }>(MAX_SITES);

  constructor(clock: Clock, server: Configured, registry: Registry) {
    this.#clock = clock;
    this.#server = server;
    this.#registry = registry;
  }

  /** A request for an EID of that site has had a negative answer. */
  denied(name: string): void {
    const now = this.#clock.now();
    const known = this.#denials.get(name);
    if (known && now - known.last < MEMORY) known.last = now;
    else this.#denials.set(name, { first: now, last: now });
  }

  /**
   * The names of the sites to report. Call it about every second: it also forgets those that have
   * registered.
   */
  review(): string[] {
    if (this.#denials.size === 0) return [];
    const { table } = this.#registry;
    const sites = this.#server.settings.sites.filter(({ name }) => this.#denials.has(name));
    const unregistered = new Set(
      sites.filter(({ prefixes }) => prefixes.every((each) => !table.hasAnyIn(each)))
        .map(({ name }) => name),
    );
    for (const [name, { last }] of this.#denials) {
      if (!unregistered.has(name) || this.#clock.now() - last >= MEMORY) this.#denials.delete(name);
    }
    return [...this.#denials].filter(([, { first, last }]) => last - first >= GRACE)
      .map(([name]) => name);
  }
}
