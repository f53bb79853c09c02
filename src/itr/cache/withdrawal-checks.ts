/**
 * Decides on a mapping that the mapping system has stopped listing without withdrawing it. A
 * Map-Server that has restarted does that to good mappings, so the mapping's ETRs are probed for it.
 * Meanwhile the entry is "disputed", and goes on forwarding.
 */

import { BoundedMap } from "../../host/bounded-map.ts";
import { canReach } from "../../host/host.ts";
import { NONE } from "../../table/columns.ts";
import { REGISTRATION_GRACE } from "../../table/short-ttl.ts";
import { type Address, isAmong, isUnicast } from "../../wire/address.ts";
import type { Mapping } from "../../wire/record.ts";
import { distinct } from "../../wire/route.ts";
import type { Handle, VerificationResult } from "./events.ts";
import type { Internals } from "./internals.ts";
import { minimumMaskLength } from "./rules.ts";
import { Mark } from "./states.ts";

/** What the mapping system says in place of an entry. */
export interface Conflict {
  /** A restart of the Map-Server, whose ETRs have yet to register again, does not explain the answer. */
  readonly definite: boolean;
  /** The record that it gives, if any. */
  readonly record?: Mapping;
  /** The resolver that has answered. */
  readonly source?: Address;
}

interface Check {
  readonly since: number;
  /** When its entry was learned. A new record for the same prefix ends the check. */
  readonly learnedAt: number;
  conflict: Conflict;
  /** Lets the mapping system's word take the entry's place. */
  failed: () => void;
  probing: boolean;
}

/** The ETRs of a mapping that can speak for it. */
interface Etrs {
  readonly locators: readonly Address[];
  /** The mapping has further ETRs, which do not allow probes. */
  readonly unprobed: boolean;
}

const MAX_CHECKS = 65_536;
const MAX_PROBED_LOCATORS = 4;
/** The bounds of the wait before the mapping system is asked again on an xTR's behalf. */
const FIRST_RECHECK = 2000;
const LONGEST_RECHECK = 15_000;

export class WithdrawalChecks {
  readonly #internals: Internals;
  readonly #open = new BoundedMap<Handle, Check>(MAX_CHECKS);

  constructor(internals: Internals) {
    this.#internals = internals;
  }

  forget(handle: Handle): void {
    this.#open.delete(handle);
  }

  /**
   * Returns whether the entry stays for now. If so, `failed` is called once the check finds that the
   * entry should go.
   */
  begin(slot: number, conflict: Conflict, failed: () => void): boolean {
    const { host, cache, around } = this.#internals;
    const mapping = cache.recordWithTtl(slot, 0);
    const probes = around.settings().probeInterval !== undefined;
    // A plain xTR gets a mapping together with its more-specifics, used or not.
    const parent = cache.table.parentOf(slot);
    const everConfirmed = cache.wasEverConfirmed(slot) ||
      parent !== NONE && cache.isPositive(parent) && cache.wasEverConfirmed(parent) ||
      around.xtrs().reliesOn(mapping);
    const etrs = etrsOf(mapping, conflict.record);
    if (etrs.locators.length === 0 && !etrs.unprobed) return false;
    // If no restart explains the answer, the entry stays only if it was once confirmed and its ETRs
    // can be probed.
    const mayVerify = probes && everConfirmed && etrs.locators.some((each) => canReach(host, each));
    if (conflict.definite && !mayVerify) return false;

    const [now, handle, learnedAt] = [
      host.clock.now(),
      cache.handleOf(slot),
      cache.learnedAt(slot),
    ];
    let check = this.#open.get(handle);
    if (check?.learnedAt !== learnedAt) {
      this.#open.set(handle, check = { since: now, learnedAt, conflict, failed, probing: false });
    }
    const age = now - check.since;
    // No restart explains the answer any more, and nobody has spoken for the mapping.
    if (age > REGISTRATION_GRACE && !everConfirmed) return false;
    Object.assign(check, { conflict, failed });
    cache.invalidate(slot, "no-longer-listed");
    // The packets of an xTR that has the mapping do not come this way, so nothing else asks again.
    if (age < REGISTRATION_GRACE && around.xtrs().holds(mapping.eid)) {
      const notBefore = now + Math.min(Math.max(FIRST_RECHECK, age), LONGEST_RECHECK);
      cache.emit({ kind: "query", eid: mapping.eid, reason: "withdrawal-check", notBefore });
    }
    if (probes && !check.probing) this.#verify(slot, check, etrs);
    return true;
  }

  #verify(slot: number, check: Check, etrs: Etrs): void {
    const { cache, change, around } = this.#internals;
    const { definite, record, source } = check.conflict;
    const [eid, handle] = [cache.table.prefixOf(slot), cache.handleOf(slot)];
    const first = around.settings().resolvers.at(0)?.address;
    const isFirst = (resolver?: Address): boolean => !!first && !!resolver?.equals(first);
    const shortest = minimumMaskLength(cache.entryAt(slot), {
      definite,
      length: record?.locators.count ? record.eid.length : undefined,
      fromBackup: isFirst(cache.sourceOf(slot)) && !isFirst(source),
    });
    const done = (result: VerificationResult): void => {
      check.probing = false;
      const current = cache.slotOf(handle) === slot && cache.learnedAt(slot) === check.learnedAt;
      if (current && result !== "unreachable") {
        change(() => this.#conclude(slot, check, etrs, result));
      }
    };
    check.probing = true;
    cache.emit({ kind: "verify", eid, locators: etrs.locators, shortest, done });
  }

  #conclude(slot: number, check: Check, etrs: Etrs, result: VerificationResult): void {
    const { cache } = this.#internals;
    if (result === "verified") {
      cache.restartGraceUntil = Math.max(cache.restartGraceUntil, check.since + REGISTRATION_GRACE);
      return cache.mark(slot, Mark.verified | Mark.everConfirmed);
    }
    cache.unmark(slot, Mark.verified);
    if (check.conflict.definite || result === "denied" || this.#areDead(slot, etrs)) check.failed();
  }

  /** Silence means death only where probes are known to get through. */
  #areDead(slot: number, { locators, unprobed }: Etrs): boolean {
    const { cache, around } = this.#internals;
    const probes = around.probes();
    // The mapping system has confirmed the entry while the locator was failing its probes.
    const isFiltered = (locator: Address): boolean =>
      cache.wasEverConfirmed(slot) && cache.learnedAt(slot) >= around.downSince(locator);
    return !unprobed &&
      locators.every((each) => probes.hasAnswered(each) || probes.work && !isFiltered(each));
  }
}

/** An ETR that the `conflicting` record lists for the same prefix is not in question, and is left out. */
export function etrsOf({ eid, locators }: Mapping, conflicting?: Mapping): Etrs {
  const listed = conflicting?.eid.equals(eid) ? conflicting.locators.addresses() : [];
  const inQuestion = (each: Address): boolean => isUnicast(each) && !isAmong(listed, each);
  const probed = distinct(locators.probedAddresses()).filter(inQuestion);
  const unprobed = locators.addresses().some((each) => inQuestion(each) && !isAmong(probed, each));
  return { locators: probed.slice(0, MAX_PROBED_LOCATORS), unprobed };
}
