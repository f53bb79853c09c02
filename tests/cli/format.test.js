/** Locators inside an LCAF, in listings and in their JSON. */

import assert from "node:assert/strict";
import { locatorsText } from "../../src/cli/format.ts";
import { recordRow } from "../../src/control/rows.ts";
import { ETR, OTHER_ETR } from "../support/domain.js";
import * as form from "../support/lcaf.js";

const { L, P, S, lcaf, list, named, nat, path, replication, wrapped } = form;
const RTR = "192.0.2.40";
const rowOf = (locator) => recordRow(wrapped("10.0.0.0/8", locator));
const jsonOf = (locator) => JSON.parse(JSON.stringify(rowOf(locator).locators[0]));
const RANK = { priority: 1, weight: 100, reachable: true };

Deno.test("the JSON has the ETR's address, and keeps the encoding", () => {
  assert.deepEqual(jsonOf(ETR), { address: ETR, ...RANK });
  assert.deepEqual(jsonOf(named(ETR)), {
    address: ETR,
    ...RANK,
    forms: ["AFI list"],
    name: "vm",
    route: "direct",
    hops: [{ addresses: [ETR], lookup: false, probe: true, strict: true, level: 0 }],
    encoded: "afi16387:00000100000b0001c00002140011766d00",
  });
  for (const locator of Object.values(form.wrappings(ETR))) {
    assert.equal(jsonOf(locator).address, ETR);
  }
});

Deno.test("a form that cannot be served is named", () => {
  for (const [what, locator] of Object.entries(form.unserved(ETR))) {
    assert.equal(jsonOf(locator).unusable, what);
    assert.ok(locatorsText(rowOf(locator)).endsWith(`(1/100, unusable: ${what})`), what);
  }
});

Deno.test("the text shows the route, and no name can steer the terminal", () => {
  for (
    const [locator, text] of [
      [named(ETR), `${ETR} "vm" (1/100)`],
      [named(ETR, "\x1b[2J"), `${ETR} "\\u{1b}[2J" (1/100)`],
      [list(ETR, "2001:db8::1"), `${ETR} or 2001:db8::1 (1/100)`],
      [path(["10.9.9.9", L | S], [RTR, P], ETR), `lookup 10.9.9.9 > ${RTR} > ${ETR} (1/100)`],
      [nat(ETR, RTR), `${RTR} > ${ETR} behind NAT (1/100)`],
      [replication(RTR, [ETR, 1], [OTHER_ETR, 1]), `${RTR} > ${ETR} + ${OTHER_ETR} (1/100)`],
      [lcaf(200, "ab"), "afi16387:0000c8000001ab (1/100, unusable: unknown LCAF type 200)"],
    ]
  ) assert.equal(locatorsText(rowOf(locator)), text);
  assert.ok(locatorsText(rowOf(lcaf(200, "ab".repeat(900)))).length < 100);
});
