/** The prefixes that are led around the device, in step with the kernel's routes. */

import { PrefixMap } from "../../../table/prefix-map.ts";
import { Address } from "../../../wire/address.ts";
import { Prefix } from "../../../wire/prefix.ts";
import type { Verdict } from "./judge.ts";
import type { BypassKernel } from "./kernel.ts";

export const MAX_ROUTES = 4096;

/** Hosts that have no mapping leave room for the prefixes that have one. */
const MAX_WITH_UNKNOWN = 3072;

/** Of the destinations inside a bypass, this many are asked about in its name. */
const MAX_ASKED = 4;

export class Bypass {
  readonly prefix: Prefix;
  /** The number of the last listing that began before it was made. */
  readonly madeAfter: number;
  /** The destinations that had traffic last, the latest first. Never empty. */
  hosts: Address[];
  activeAt = -Infinity;
  /** The number of the last listing that showed a flow which needs it. */
  neededIn: number;
  /** Its mapping has gone, and has been asked for again. */
  doubtedAt: number | undefined;
  /** It is to go as soon as its flows have other routes: when, and after which listing. */
  condemned: { readonly at: number; readonly after: number } | undefined;

  constructor(prefix: Prefix, host: Address, listing: number) {
    this.prefix = prefix;
    this.hosts = [host];
    this.madeAfter = this.neededIn = listing;
  }

  carried(host: Address, now: number): void {
    this.activeAt = Math.max(this.activeAt, now);
    if (this.hosts.some((each) => each.equals(host))) return;
    this.hosts = [host, ...this.hosts.slice(0, MAX_ASKED - 1)];
  }
}

export class BypassRoutes {
  readonly #kernel: BypassKernel;
  readonly #byPrefix = new PrefixMap<Bypass>();

  constructor(kernel: BypassKernel) {
    this.#kernel = kernel;
  }

  get size(): number {
    return this.#byPrefix.size;
  }

  all(): Bypass[] {
    return this.#byPrefix.values();
  }

  around(host: Address): Bypass | undefined {
    return this.#byPrefix.match(Prefix.of(host));
  }

  has(prefix: Prefix): boolean {
    return this.#byPrefix.get(prefix) !== undefined;
  }

  hasRoom({ kind, prefix }: Verdict): boolean {
    return this.size < (kind === "native" ? MAX_ROUTES : MAX_WITH_UNKNOWN) || this.has(prefix);
  }

  /** The bypass that a verdict on `host` allows, unless the kernel refuses it. */
  open({ prefix }: Verdict, host: Address, listing: number): Bypass | undefined {
    let bypass = this.#byPrefix.get(prefix);
    if (bypass) bypass.condemned = bypass.doubtedAt = undefined;
    else if (this.#kernel.addRoute(prefix)) {
      this.#byPrefix.set(prefix, bypass = new Bypass(prefix, host, listing));
    }
    return bypass;
  }

  close({ prefix }: Bypass): void {
    this.#kernel.deleteRoute(prefix);
    this.#byPrefix.delete(prefix);
  }

  /**
   * `found` is what the kernel has. Takes over what another daemon has made, and puts back what has
   * been deleted. Returns how many that were.
   */
  reconcile(found: readonly Prefix[], listing: number): number {
    const keys = new Set(found.map(({ key }) => key));
    const missing = this.all().filter(({ prefix }) => !keys.has(prefix.key));
    for (const prefix of found.filter((each) => !this.has(each))) {
      if (this.size >= MAX_ROUTES) this.#kernel.deleteRoute(prefix);
      else this.#byPrefix.set(prefix, new Bypass(prefix, hostIn(prefix), listing));
    }
    return missing.filter(({ prefix }) => this.#kernel.addRoute(prefix)).length;
  }
}

/** The first address will not do, if it is the unspecified one. */
function hostIn(prefix: Prefix): Address {
  const { family, w0, w1, w2, w3 } = prefix;
  if ((w0 | w1 | w2 | w3) !== 0) return prefix.address;
  return family === 4 ? Address.of(4, 1) : Address.of(6, 0, 0, 0, 1);
}
