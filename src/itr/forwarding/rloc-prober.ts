/** RLOC-probing of the locators that traffic has a choice of (RFC 9301 section 7.1). */

import { Timer } from "../../host/clock.ts";
import { jittered, randomNonce } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { Mark } from "../../table/map-cache.ts";
import { type Address, type AddressKey, ofFamily } from "../../wire/address.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import { encodeMapRequest } from "../../wire/map-request.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isMapping } from "../../wire/record.ts";
import type { Context } from "../context.ts";

export interface Probed {
  readonly address: Address;
  /** A mapping that lists the locator, to ask about. */
  eid: Prefix;
  up: boolean;
  /** Traffic has considered it since the last probe. */
  used: boolean;
  idleProbes: number;
  unanswered: number;
  dueAt: number;
  nonce: bigint;
}

/** Locators beyond this number are not probed, and count as up. */
const MAX_PROBED = 4096;

const MISSES_UNTIL_DOWN = 3;
const IDLE_PROBES_UNTIL_FORGOTTEN = 12;
const RETRY_INTERVAL = 1000;

export class RlocProber {
  readonly locators: Map<AddressKey, Probed> = new Map();
  readonly #context: Context;
  readonly #timer: Timer;

  constructor(context: Context) {
    this.#context = context;
    this.#timer = new Timer(context.host.clock, () => this.#tick());
  }

  stop(): void {
    this.#timer.stop();
  }

  /** Whether to use `address`, a locator of the entry in `slot`. Starts probing it. */
  isUp(address: Address, slot: number): boolean {
    const { cache, settings } = this.#context;
    const known = this.locators.get(address.key);
    if (known) {
      if (!known.used) known.eid = cache.table.prefixOf(slot);
      known.used = true;
      return known.up;
    }
    if (settings.probeInterval !== undefined && this.locators.size < MAX_PROBED) {
      this.locators.set(address.key, {
        address,
        eid: cache.table.prefixOf(slot),
        up: true,
        used: true,
        idleProbes: 0,
        unanswered: 0,
        dueAt: 0,
        nonce: 0n,
      });
      this.#timer.ensure(0);
    }
    return true;
  }

  /** Whether `reply` answers a probe. */
  takeReply(reply: MapReply, from: Address): boolean {
    const { host, cache, settings } = this.#context;
    const locator = this.locators.get(from.key);
    if (locator?.nonce !== reply.nonce || locator.unanswered === 0) return false;
    if (!locator.up) host.log("locator_up", `locator ${from} answers again`);
    locator.up = true;
    locator.unanswered = 0;
    locator.dueAt = host.clock.now() + jittered(host, settings.probeInterval ?? 0);
    // A probe's reply is not authenticated by the mapping system, so it only raises a doubt.
    for (const record of reply.records.filter(isMapping)) {
      const slot = cache.table.find(record.eid);
      if (slot !== NONE && cache.recordWithTtl(slot, 0).version !== record.version) {
        cache.mark(slot, Mark.doubted);
      }
    }
    return true;
  }

  #tick(): void {
    const { host, settings: { probeInterval } } = this.#context;
    if (probeInterval === undefined) return this.locators.clear();
    const retry = Math.min(RETRY_INTERVAL, probeInterval);
    const now = host.clock.now();
    for (const locator of this.locators.values()) {
      if (now < locator.dueAt) continue;
      locator.idleProbes = locator.used ? 0 : locator.idleProbes + 1;
      locator.used = false;
      if (locator.idleProbes > IDLE_PROBES_UNTIL_FORGOTTEN) {
        this.locators.delete(locator.address.key);
        continue;
      }
      if (locator.up && locator.unanswered >= MISSES_UNTIL_DOWN) {
        locator.up = false;
        host.log("locator_down", `locator ${locator.address} does not answer RLOC-probes`);
      }
      locator.dueAt = now + (locator.up ? retry : probeInterval);
      this.#probe(locator);
    }
    if (this.locators.size > 0) this.#timer.start(retry / 4);
  }

  #probe(locator: Probed): void {
    const { host } = this.#context;
    const { address, eid } = locator;
    locator.unanswered++;
    locator.nonce = randomNonce(host);
    const itrRlocs = [ofFamily(host.rlocs, address.family)!];
    const request = encodeMapRequest({ nonce: locator.nonce, itrRlocs, eids: [eid], probe: true });
    host.send(request, address, host.controlPort);
  }
}
