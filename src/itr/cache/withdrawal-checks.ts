/**
 * Decides on a mapping that the mapping system has stopped listing without withdrawing it. A
 * Map-Server that has restarted does that to good mappings, so the ETR is asked.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import { canReach } from "../../host/host.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import type { Context } from "../context.ts";
import type { Probes } from "../probing/probes.ts";
import type { RlocProber } from "../probing/rloc-prober.ts";
import { type Finding, inquire, type Question, questionOn } from "../probing/verification.ts";
import type { Advertiser } from "../sidecar/advertiser.ts";
import type { Objection } from "./events.ts";
import { Mark } from "./states.ts";

interface Dispute {
  readonly since: number;
  /** When its entry was learned, which tells it from a later one in the same slot. */
  readonly learnedAt: number;
  objection: Objection;
  concede: () => void;
  inquiring: boolean;
}

const MAX_DISPUTES = 65_536;
const FIRST_RECHECK = 2000;
const LONGEST_RECHECK = 15_000;

export class WithdrawalChecks {
  readonly #context: Context;
  readonly #probes: Probes;
  readonly #prober: RlocProber;
  readonly #advertiser: Advertiser;
  /** By slot. */
  readonly #open = new BoundedMap<number, Dispute>(MAX_DISPUTES);

  constructor(context: Context, probes: Probes, prober: RlocProber, advertiser: Advertiser) {
    this.#context = context;
    this.#probes = probes;
    this.#prober = prober;
    this.#advertiser = advertiser;
    context.cache.defender = (slot, objection, concede) => this.#defend(slot, objection, concede);
    context.cache.listeners.add({ leaving: (slot) => void this.#open.delete(slot) });
  }

  clear(): void {
    this.#open.clear();
  }

  #defend(slot: number, objection: Objection, concede: () => void): boolean {
    const { host, cache, settings } = this.#context;
    const probing = settings.probeInterval !== undefined;
    const established = cache.isEstablished(slot) || this.#advertiser.reliesOn(slot);
    if (objection.firm && !(probing && established)) return false;
    const question = this.#questionOn(slot, objection);
    if (question.locators.length === 0 && !question.unasked) return false;
    // An ETR that cannot be probed is like one whose probes are filtered.
    if (objection.firm && !question.locators.some((each) => canReach(host, each))) return false;
    const now = host.clock.now();
    let dispute = this.#open.get(slot);
    if (dispute?.learnedAt !== cache.learnedAt(slot)) {
      dispute = {
        since: now,
        learnedAt: cache.learnedAt(slot),
        objection,
        concede,
        inquiring: false,
      };
      this.#open.set(slot, dispute);
    }
    // No restart explains it any more, and nobody has spoken for the mapping.
    const hopeless = now - dispute.since > REGISTRATION_GRACE && !established;
    if (hopeless) return false;
    dispute.objection = objection;
    dispute.concede = concede;
    cache.lower(slot, "dispute");
    // The packets of an xTR that has the mapping do not come this way, so nothing else asks again.
    const age = now - dispute.since;
    if (age < REGISTRATION_GRACE) {
      this.#advertiser.recheck(slot, now + Math.min(Math.max(FIRST_RECHECK, age), LONGEST_RECHECK));
    }
    if (probing && !dispute.inquiring) this.#inquire(slot, dispute, question);
    return true;
  }

  #questionOn(slot: number, { firm, rival }: Objection): Question {
    const { cache } = this.#context;
    const mapping = cache.recordWithTtl(slot, 0);
    if (!rival?.locators.count) return questionOn(mapping, 0);
    // A part of a covering record gives way to what is registered inside that, whatever its ETR says.
    const exact = firm || !cache.outlastsShortTtl(slot);
    return questionOn(mapping, (exact ? mapping : rival).eid.length, rival);
  }

  #inquire(slot: number, dispute: Dispute, question: Question): void {
    const { host, cache } = this.#context;
    dispute.inquiring = inquire(host.clock, this.#probes, question, (finding) => {
      dispute.inquiring = false;
      if (this.#open.get(slot) !== dispute || cache.learnedAt(slot) !== dispute.learnedAt) return;
      if (finding === "vouched") {
        cache.restartGraceUntil = Math.max(
          cache.restartGraceUntil,
          dispute.since + REGISTRATION_GRACE,
        );
        return cache.mark(slot, Mark.verified | Mark.established);
      }
      cache.unmark(slot, Mark.verified);
      if (this.#loses(slot, dispute, finding, question)) dispute.concede();
    });
    this.#probes.seekWitness(this.#context.settings.proxyEtrs);
  }

  /** Silence means death only where probes are known to get through. */
  #loses(
    slot: number,
    { objection }: Dispute,
    finding: Finding,
    { locators, unasked }: Question,
  ): boolean {
    if (objection.firm || finding === "denied") return true;
    const probes = this.#probes;
    return !unasked &&
      locators.every((address) =>
        probes.hasAnswered(address) || probes.work && !this.#prober.isMute(address, slot)
      );
  }
}
