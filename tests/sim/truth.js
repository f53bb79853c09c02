/**
 * What the mapping system says in a simulation. Each version of each prefix has a locator of its
 * own, so a locator tells which knowledge a packet or a record stands on.
 */

import { Address } from "../../src/wire/address.ts";
import { eid } from "../support/messages.js";

/** Nested prefixes in both families and two instances. */
const PREFIXES = [
  "10.1.0.0/16",
  "10.1.1.0/24",
  "10.1.1.128/25",
  "10.1.1.192/26",
  "10.1.2.0/24",
  "10.1.128.0/17",
  "10.1.200.0/24",
  "10.2.0.0/24",
  "10.3.0.0/24",
  "[7]10.1.0.0/16",
  "[7]10.1.1.0/24",
  "2001:db8::/32",
  "2001:db8:1::/48",
  "2001:db8:1:8000::/49",
  "[7]2001:db8::/32",
];

export class Truth {
  /** By the key of its locator: every version that there has been. */
  versions = new Map();

  constructor(world) {
    this.world = world;
    this.entries = PREFIXES.map((text) => ({
      prefix: eid(text),
      minutes: 1 + world.random.below(4),
      since: 0,
    }));
    for (const entry of this.entries) this.#move(entry);
    this.destinations = [
      ...this.entries.map(({ prefix }) => prefix.firstHost()),
      eid("10.9.0.1"),
      eid("[9]10.1.0.1"),
    ];
  }

  get present() {
    return this.entries.filter(({ since }) => since !== undefined);
  }

  get config() {
    return this.present.map(({ prefix, minutes, locator }) => ({
      eid: `${prefix}`,
      ttl: `${minutes}m`,
      locators: [{ address: `${locator}` }],
    }));
  }

  /** Moves, removes or restores one prefix. */
  change() {
    const { random, now } = this.world;
    const entry = random.pick(this.entries);
    entry.changed = true;
    if (entry.since !== undefined && random.chance(0.3)) return void (entry.since = undefined);
    entry.since ??= now;
    this.#move(entry);
  }

  /** Undefined for a destination that is not a LISP EID. */
  locatorFor(destination) {
    const matches = this.present.filter(({ prefix }) => prefix.covers(destination));
    return matches.sort((a, b) => b.prefix.length - a.prefix.length)[0]?.locator;
  }

  /** The prefixes inside `version` that the mapping system has listed ever since it was made. */
  moreSpecifics({ prefix: outer, createdAt }) {
    return this.present.map(({ prefix, since }) => since <= createdAt && prefix)
      .filter((prefix) => prefix && outer.covers(prefix) && prefix.length > outer.length);
  }

  #move(entry) {
    entry.locator = Address.of(4, 172 << 24 | 16 << 16 | this.versions.size + 1);
    const { prefix, minutes } = entry;
    this.versions.set(entry.locator.key, {
      prefix,
      minutes,
      createdAt: this.world.now,
      servedAt: -Infinity,
    });
  }
}
