/** Asks the ETRs of a mapping whether they still have it. */

import type { Clock } from "../../host/clock.ts";
import { type Address, isAmong, isUnicast } from "../../wire/address.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { Mapping } from "../../wire/record.ts";
import { distinct } from "../../wire/route.ts";
import type { Probes } from "./probes.ts";

/** An ETR has it; none has, and one has said so; or none answers. */
export type Finding = "vouched" | "denied" | "silent";

const MAX_LOCATORS = 4;

/** The probes are repeated once, halfway through. */
const PATIENCE = 800;

export interface Question {
  readonly eid: Prefix;
  /** The ETRs to probe. */
  readonly locators: readonly Address[];
  /** It has further ETRs, which do not allow probes. */
  readonly unasked: boolean;
  /** An ETR may speak for `eid` through a covering prefix of at least this length. */
  readonly shortest: number;
}

/** The ETRs that `rival` names for the same prefix are not in question, and so are not asked. */
export function questionOn(
  { eid, locators }: Mapping,
  shortest: number,
  rival?: Mapping,
): Question {
  const granted = rival?.eid.equals(eid) ? rival.locators.addresses() : [];
  const isOpen = (each: Address): boolean => isUnicast(each) && !isAmong(granted, each);
  const open = distinct(locators.probedAddresses()).filter(isOpen);
  const unasked = locators.addresses().some((each) => isOpen(each) && !isAmong(open, each));
  return { eid, locators: open.slice(0, MAX_LOCATORS), unasked, shortest };
}

/** Returns false, and never calls `done`, if no probe can be sent. */
export function inquire(
  clock: Clock,
  probes: Probes,
  question: Question,
  done: (finding: Finding) => void,
): boolean {
  let finding: Finding = "silent";
  let open = 0;
  const probe = (patience: number): void => {
    for (const address of question.locators) {
      const sent = probes.send(address, question.eid, patience, (records) => {
        if (finding === "vouched") return;
        if (records) finding = vouches(records, question, address) ? "vouched" : "denied";
        if (--open === 0 || finding === "vouched") done(finding);
      });
      if (sent) open++;
    }
  };
  probe(PATIENCE);
  if (open === 0) return false;
  clock.after(PATIENCE / 2, () => open > 0 && finding !== "vouched" && probe(PATIENCE / 2));
  return true;
}

function vouches(
  records: readonly Mapping[],
  { eid, shortest }: Question,
  locator: Address,
): boolean {
  return records.some((record) =>
    record.ttl > 0 && record.eid.covers(eid) && record.eid.length >= shortest &&
    isAmong(record.locators.addresses(), locator)
  );
}
