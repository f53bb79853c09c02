/** The addresses that last sent Map-Solicit messages with a wrong HMAC. */

import { BoundedMap } from "../../host/bounded-map.ts";
import type { Host } from "../../host/host.ts";
import type { Address, AddressKey } from "../../wire/address.ts";

export interface WrongKey {
  readonly address: Address;
  readonly count: number;
  readonly lastAt: number;
}

const MAX_WRONG_KEYS = 64;

/** For so long a wrong key still counts: a silent peer announces itself twice in that time. */
export const WRONG_KEY_MEMORY = 70_000;

export class WrongKeys extends BoundedMap<AddressKey, WrongKey> {
  constructor() {
    super(MAX_WRONG_KEYS);
  }

  report(host: Host, address: Address, keyId: number): void {
    const [before, now] = [this.get(address.key), host.clock.now()];
    this.set(address.key, { address, count: (before?.count ?? 0) + 1, lastAt: now });
    host.stats.drops.bad_auth++;
    // A misconfigured peer repeats itself for days.
    if (before && now - before.lastAt < WRONG_KEY_MEMORY) return;
    host.log("wrong_key", `${address} signs with a wrong key (Key ID ${keyId}); compare peers.key`);
  }
}
