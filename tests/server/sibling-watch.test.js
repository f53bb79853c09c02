import assert from "node:assert/strict";
import { OTHER_ETR as SIBLING, SERVER } from "../support/domain.js";
import { MappingSystem, SITE } from "../support/registration.js";

Deno.test("a sibling is asked each 12 s, is lost after two failures 1 s apart, and is then asked each 5 s", () => {
  const { world, server } = new MappingSystem({ siblings: [SIBLING] });
  const sibling = world.agent({ rloc: SIBLING, server: { sites: [SITE], siblings: [SERVER] } });
  const lostAt = (time) => {
    world.run(time - world.now);
    return server.status.server_faults.lost_siblings.map(({ address }) => address);
  };
  assert.deepEqual(lostAt(5000), []);
  sibling.reload({ server: { sites: [SITE] } });
  assert.deepEqual([lostAt(16_900), lostAt(17_200)], [[], [SIBLING]]);
  sibling.reload({ server: { sites: [SITE], siblings: [SERVER] } });
  assert.deepEqual([lostAt(21_900), lostAt(22_300)], [[SIBLING], []]);
});
