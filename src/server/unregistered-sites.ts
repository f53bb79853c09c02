/** The sites that have nothing registered, and that ITRs keep asking for. */

import { BoundedMap } from "../host/bounded-map.ts";
import type { Clock } from "../host/clock.ts";
import type { Registry } from "./registry.ts";
import type { Configured } from "./settings.ts";

const MAX_SITES = 64;

/** An ETR that restarts is back sooner. */
const GRACE = 5000;

/** An ITR with traffic asks again when the denial ends, after a minute. */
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

  /** Their names. It also forgets the sites that have registered, so call it every second or so. */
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
