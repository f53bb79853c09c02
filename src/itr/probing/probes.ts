/** Single RLOC-probes and their replies (RFC 9301 section 7.1), and who has ever answered one. */

import { BoundedMap } from "../../host/bounded-map.ts";
import type { Cancel } from "../../host/clock.ts";
import { canReach, type Host, ownAddress, randomNonce } from "../../host/host.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import { asAgentNonce } from "../../wire/agent-nonce.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import { encodeMapRequest } from "../../wire/map-request.ts";
import { Prefix } from "../../wire/prefix.ts";
import { isMapping, type Mapping } from "../../wire/record.ts";
import { parseAddress } from "../../wire/text.ts";

/** What a Proxy-ETR is asked about, as deployed routers do. */
export const EVERYTHING: Prefix = new Prefix(0, 4, 0);

/** Gets the records of the reply, or nothing if none came in time; and whether an agent sent it. */
export type ProbeResult = (records?: readonly Mapping[], byAgent?: boolean) => void;

const MAX_OPEN = 16_384;
const MAX_REMEMBERED = 16_384;

const WITNESS_INTERVAL = 60_000;
const WITNESS_PATIENCE = 1000;

export class Probes {
  readonly #host: Host;
  readonly #open = new Map<bigint, { to: Address; done: ProbeResult; cancel: Cancel }>();
  readonly #answerers = new BoundedMap<AddressKey, Address>(MAX_REMEMBERED);
  #witnessAskedAt = -Infinity;

  constructor(host: Host) {
    this.#host = host;
  }

  readonly checkpoint: Checkpoint<"probes"> = {
    name: "probes",
    early: true,
    save: () => Array.from(this.#answerers.values(), String),
    restore: (saved) => {
      for (const address of saved.map(parseAddress)) this.#answerers.set(address.key, address);
    },
  };

  /** Probes get through to somebody, so they are not filtered on our side. */
  get work(): boolean {
    return this.#answerers.size > 0;
  }

  hasAnswered(address: Address): boolean {
    return this.#answerers.has(address.key);
  }

  stop(): void {
    for (const { cancel } of this.#open.values()) cancel();
    this.#open.clear();
  }

  /** Returns false, and never calls `done`, if the probe cannot be sent. */
  send(to: Address, eid: Prefix, patience: number, done: ProbeResult): boolean {
    const host = this.#host;
    const nonce = asAgentNonce(randomNonce(host));
    if (this.#open.size >= MAX_OPEN || !canReach(host, to)) return false;
    const cancel = host.clock.after(patience, () => {
      this.#open.delete(nonce);
      done();
    });
    this.#open.set(nonce, { to, done, cancel });
    const itrRlocs = [ownAddress(host, to)];
    host.send(
      encodeMapRequest({ nonce, itrRlocs, eids: [eid], probe: true }),
      to,
      host.controlPort,
    );
    return true;
  }

  /** Until probes are known to work, Proxy-ETRs may show that. */
  seekWitness(proxyEtrs: readonly Address[]): void {
    const now = this.#host.clock.now();
    if (this.work || now - this.#witnessAskedAt < WITNESS_INTERVAL) return;
    this.#witnessAskedAt = now;
    for (const address of proxyEtrs) this.send(address, EVERYTHING, WITNESS_PATIENCE, () => {});
  }

  /** Whether `reply` answers a probe. It may come from any address of the ETR. */
  takeReply({ nonce, records, agent }: MapReply): boolean {
    const probe = this.#open.get(nonce);
    if (!probe) return false;
    this.#open.delete(nonce);
    probe.cancel();
    this.#answerers.set(probe.to.key, probe.to);
    probe.done(records.filter(isMapping), agent);
    return true;
  }
}
