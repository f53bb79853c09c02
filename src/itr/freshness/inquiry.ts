/** Asks the ETRs of a mapping whether they still have it. */

import type { Clock } from "../../host/clock.ts";
import { type Address, isUnicast } from "../../wire/address.ts";
import type { Mapping } from "../../wire/record.ts";
import type { Probes } from "../forwarding/probes.ts";

/** An ETR has it; none has, and one has said so; or none answers. */
export type Finding = "vouched" | "denied" | "silent";

const MAX_LOCATORS = 4;

/** The probes are repeated once, halfway through. */
const PATIENCE = 800;

export function locatorsToAsk({ locators }: Mapping): Address[] {
  return locators.addresses().filter(isUnicast).slice(0, MAX_LOCATORS);
}

/**
 * An ETR may speak for `mapping` through a prefix that covers it, unless it must be `exact`. Returns
 * false, and never calls `done`, if no probe can be sent.
 */
export function inquire(
  clock: Clock,
  probes: Probes,
  mapping: Mapping,
  exact: boolean,
  done: (finding: Finding) => void,
): boolean {
  let finding: Finding = "silent";
  let open = 0;
  const probe = (patience: number): void => {
    for (const address of locatorsToAsk(mapping)) {
      const sent = probes.send(address, mapping.eid, patience, (records) => {
        if (finding === "vouched") return;
        if (records) finding = vouches(records, mapping, address, exact) ? "vouched" : "denied";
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
  { eid }: Mapping,
  locator: Address,
  exact: boolean,
): boolean {
  return records.some((record) =>
    record.ttl > 0 && (exact ? record.eid.equals(eid) : record.eid.covers(eid)) &&
    record.locators.addresses().some((address) => address.equals(locator))
  );
}
