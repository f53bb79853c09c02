/** `xtr.refill` with real routers. tests/bench/refill.js measures it against plain replies. */

import assert from "node:assert/strict";
import { REFILL_SETUPS, refillLoss, TARGET, TARGETED } from "./cold-xtr.js";

for (const name of TARGETED) {
  const setup = REFILL_SETUPS[name];
  Deno.test(
    `a cold ${name} loses at most ${TARGET} of 3,000 packets to 1,000 prefixes`,
    setup.options,
    async () => {
      const lost = await refillLoss(setup, 1000, true, (restart) => restart());
      assert.ok(lost <= TARGET, `${lost} were lost`);
    },
  );
}
