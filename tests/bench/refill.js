/**
 * What a restart of another implementation's xTR costs while the mapping system is down, by how it
 * is attached to the sidecar. It sends three packets to each of the prefixes that it used before.
 */

import { REFILL_SETUPS, refillLoss, TARGET, TARGETED } from "../interop/cold-xtr.js";
import { median, repeat, report, spread } from "./measure.js";

const PREFIXES = 1000;

export async function refill() {
  for (const [name, setup] of Object.entries(REFILL_SETUPS)) {
    const work = `Cold ${name}: lost of 3,000`;
    if (setup.options.ignore) {
      report(work, "needs OOR_BIN or LISPERS_DIR", "");
      continue;
    }
    const [plain, refilled] = [
      await refillLoss(setup, PREFIXES, false, repeat),
      await refillLoss(setup, PREFIXES, true, repeat),
    ];
    const met = median(refilled) <= TARGET ? "met" : "MISSED";
    const verdict = TARGETED.includes(name) ? `target ${TARGET}: ${met}` : "";
    report(work, `${spread(plain)} without refill`, spread(refilled), verdict);
  }
}
