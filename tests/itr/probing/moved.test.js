/** An ETR answers probes only for what it has. That must not make a healthy locator look dead. */

import assert from "node:assert/strict";
import { A, ETR, OTHER_ETR, SERVER } from "../../support/domain.js";
import { Fabric } from "../../support/fabric.js";
import { entry } from "../../support/messages.js";

const BACKUP = "192.0.2.22";
const [MOVING, STAYING] = ["10.1.0.0/24", "10.1.1.0/24"];

/** Both prefixes are at ETR, and the second has a backup. The agent holds both, and uses the first. */
function setUp() {
  const locators = [{ address: ETR, priority: 1 }, { address: BACKUP, priority: 2 }];
  const mappings = (
    moving,
  ) => [...moving ? [entry(MOVING, moving)] : [], { eid: STAYING, locators }];
  const fabric = new Fabric({ sites: [], mappings: mappings(ETR) });
  const etr = fabric.plainEtr(ETR, [MOVING, STAYING], { servers: [] });
  fabric.plainEtr(OTHER_ETR, [MOVING], { servers: [] });
  fabric.plainEtr(BACKUP, [STAYING], { servers: [] });
  const a = fabric.sidecar(A, { peers: false, resolvers: [{ address: SERVER, bulk: false }] });
  fabric.answer(a, "10.1.1.1");
  assert.deepEqual(fabric.traffic(a, "10.1.0.1", 2000), { [ETR]: 10 });
  const move = (to) => fabric.server.reload({ server: { mappings: mappings(to) } });
  return { fabric, a, etr, move };
}

const WAYS = {
  "moves, with an SMR": ({ etr, move }) => {
    move(OTHER_ETR);
    etr.holds([STAYING]);
  },
  "is withdrawn, and its slot is used again": ({ fabric, a, etr, move }) => {
    move(undefined);
    etr.holds([STAYING]);
    fabric.world.run(1500);
    fabric.answer(a, "203.0.113.1");
  },
  "moves, and nobody says so": ({ etr, move }) => {
    move(OTHER_ETR);
    etr.database.shift();
  },
  "moves while the Map-Server is down": ({ fabric, etr }) => {
    fabric.server.kill();
    etr.database.shift();
  },
};

for (const [way, change] of Object.entries(WAYS)) {
  Deno.test(`a locator stays up when its only used mapping ${way}`, () => {
    const world = setUp();
    const { fabric, a } = world;
    change(world);
    for (let second = 0; second < 40; second++) {
      fabric.traffic(a, "10.1.0.1", 1000);
      assert.deepEqual(
        a.status.locators_down.filter((each) => each === ETR),
        [],
        `after ${second} s`,
      );
    }
    assert.deepEqual(fabric.traffic(a, "10.1.1.1", 2000), { [ETR]: 10 });
  });
}

Deno.test("a locator that has died is down for its unused mappings too, after three probes", () => {
  const { fabric, a, etr } = setUp();
  etr.kill();
  fabric.traffic(a, "10.1.0.1", 14_000);
  assert.deepEqual(fabric.traffic(a, "10.1.1.1", 1000), { [BACKUP]: 5 });
});
