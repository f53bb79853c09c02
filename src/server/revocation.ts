/**
 * Shortens the registrations that were signed with a key that their site no longer has.
 *
 * A registration with the T bit may last for days, so it gets the ordinary timeout instead.
 * Registrations with a shared lease need nothing here: a new key resets the session, and a
 * disconnected or restored lease has the ordinary timeout already.
 */

import type { Clock } from "../host/clock.ts";
import type { Checkpoint } from "../session/hand-over/checkpoints.ts";
import type { Registry } from "./registry.ts";
import type { Configured, Site } from "./settings.ts";

type SiteKeys = [site: string, fingerprints: string[]][];

export class Revocation {
  readonly #clock: Clock;
  readonly #server: Configured;
  readonly #registry: Registry;
  /** The keys as of the last review. */
  #keys: SiteKeys = [];
  #revision = 0;

  constructor(clock: Clock, server: Configured, registry: Registry) {
    this.#clock = clock;
    this.#server = server;
    this.#registry = registry;
  }

  /** The successor's config may have other keys, so the successor must know the earlier ones. */
  readonly checkpoint: Checkpoint<"site-keys"> = {
    name: "site-keys",
    early: true,
    revision: () => this.#revision,
    save: () => this.#keys,
    restore: (saved) => this.#keys = saved,
  };

  /** Call at the start and after a reload. A site whose earlier keys are unknown counts as rekeyed. */
  review(): void {
    const { sites, timeout } = this.#server.settings;
    const before = new Map(this.#keys);
    this.#keys = sites.map(({ name, keys }) => [name, keys.map((key) => key.fingerprint())]);
    this.#revision++;
    const rekeyed = new Map<string | undefined, Site>();
    this.#keys.forEach(([name, now], index) => {
      if (!before.get(name)?.every((each) => now.includes(each))) rekeyed.set(name, sites[index]);
    });
    const registry = this.#registry;
    const end = this.#clock.now() + timeout;
    for (let row = 0; rekeyed.size > 0 && row < registry.rowLimit; row++) {
      if (registry.leaseOf(row) || registry.expiryOf(row) <= end) continue;
      const { site: name, signer } = registry.registrantOf(row) ?? {};
      const site = rekeyed.get(name);
      const signedWithCurrentKey = signer && registry.heardAt(row) >= signer.since &&
        site?.keys.some((key) => key.equals(signer.key));
      if (site && !signedWithCurrentKey) registry.expireAt(row, end);
    }
  }
}
