/** Sends RLOC-probes (RFC 9301 section 7.1), and remembers who has ever answered one. */

import { BoundedMap } from "../../host/bounded-map.ts";
import { canReach, ownAddress, randomNonce } from "../../host/host.ts";
import type { Checkpoint } from "../../session/hand-over/checkpoints.ts";
import { type Address, type AddressKey, isAmong } from "../../wire/address.ts";
import { asAgentNonce } from "../../wire/agent-nonce.ts";
import type { MapReply } from "../../wire/map-reply.ts";
import { encodeMapRequest } from "../../wire/map-request.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { isMapping, type Mapping } from "../../wire/record.ts";
import { parseAddress } from "../../wire/text.ts";
import type { Verification, VerificationResult } from "../cache/events.ts";
import { type BaseContext, EVERYTHING } from "../context.ts";

/** Gets the records of the reply, and whether an agent has sent it. */
export type ProbeAnswered = (records: readonly Mapping[], byAgent: boolean) => void;

const MAX_REMEMBERED = 16_384;
const PROXY_ETR_INTERVAL = 60_000;
/** A verification repeats its probes once, halfway through this time. */
const VERIFICATION_TIME = 800;

export class Probes {
  readonly #context: BaseContext;
  readonly #answerers = new BoundedMap<AddressKey, Address>(MAX_REMEMBERED);
  #additions = 0;
  #proxyEtrsProbedAt = -Infinity;

  constructor(context: BaseContext) {
    this.#context = context;
  }

  readonly checkpoint: Checkpoint<"probes"> = {
    name: "probes",
    early: true,
    revision: () => this.#additions,
    save: () => Array.from(this.#answerers.values(), String),
    restore: (saved) => saved.forEach((address) => this.#remember(parseAddress(address))),
  };

  /** Probes get through to somebody, so they are not filtered on our side. */
  get work(): boolean {
    return this.#answerers.size > 0;
  }

  hasAnswered(address: Address): boolean {
    return this.#answerers.has(address.key);
  }

  /** The reply may come from any address of the ETR. Returns false if the probe cannot be sent. */
  send(to: Address, eid: Prefix, reason: string, done?: ProbeAnswered): boolean {
    const { host, pending } = this.#context;
    if (!canReach(host, to)) return false;
    const answered = ({ records, agent = false }: MapReply): void => {
      pending.delete(nonce);
      this.#remember(to);
      done?.(records.filter(isMapping), agent);
    };
    const nonce = pending.add(
      { reason, probe: true, answered },
      () => asAgentNonce(randomNonce(host)),
    );
    const itrRlocs = [ownAddress(host, to)];
    host.send(
      encodeMapRequest({ nonce, itrRlocs, eids: [eid], probe: true }),
      to,
      host.controlPort,
    );
    return true;
  }

  /** A locator is silent. Until probes are known to work, the Proxy-ETRs may show that they do. */
  probeProxyEtrs(): void {
    const { host, settings } = this.#context;
    if (this.work || host.clock.now() - this.#proxyEtrsProbedAt < PROXY_ETR_INTERVAL) return;
    this.#proxyEtrsProbedAt = host.clock.now();
    for (const address of settings.proxyEtrs) this.send(address, EVERYTHING, "rloc-probe");
  }

  /** Asks the ETRs of a mapping whether they still have it. */
  verify(verification: Verification): void {
    const { clock } = this.#context.host;
    const { eid, locators, unanimous, done } = verification;
    const decisive = unanimous ? "denied" : "verified";
    let result: VerificationResult = "silent";
    let [open, ended] = [0, false];
    const end = (): void => {
      if (ended) return;
      ended = true;
      done(result);
    };
    const probe = (): void => {
      for (const locator of ended ? [] : locators) {
        const sent = this.send(locator, eid, "verification", (records) => {
          result = speaksFor(records, verification, locator) ? "verified" : "denied";
          if (--open === 0 || result === decisive) end();
        });
        if (sent) open++;
      }
    };
    probe();
    if (open === 0) return done("unreachable");
    clock.after(VERIFICATION_TIME / 2, probe);
    clock.after(VERIFICATION_TIME, end);
    this.probeProxyEtrs();
  }

  #remember(address: Address): void {
    if (!this.hasAnswered(address)) this.#additions++;
    this.#answerers.set(address.key, address);
  }
}

function speaksFor(
  records: readonly Mapping[],
  { eid, shortest }: Verification,
  locator: Address,
): boolean {
  return records.some((record) =>
    record.ttl > 0 && record.eid.covers(eid) && record.eid.length >= shortest &&
    isAmong(record.locators.addresses(), locator)
  );
}
