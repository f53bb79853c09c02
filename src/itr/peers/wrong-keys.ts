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

export class WrongKeys extends BoundedMap<AddressKey, WrongKey> {
  constructor() {
    super(MAX_WRONG_KEYS);
  }

  report(host: Host, address: Address, keyId: number): void {
    const count = (this.get(address.key)?.count ?? 0) + 1;
    this.set(address.key, { address, count, lastAt: host.clock.now() });
    host.stats.drops.bad_auth++;
    // The first, then ever more rarely: a misconfigured peer repeats itself for days.
    if ((count & count - 1) !== 0) return;
    host.log("wrong_key", `${address} signs with a wrong key (Key ID ${keyId}); compare peers.key`);
  }
}
