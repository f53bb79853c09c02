/** Subscriptions that pass a sidecar, and source/destination keys in requests and replies. */

import assert from "node:assert/strict";
import { Opaque } from "../../../src/wire/afi.ts";
import { encodeMapRequest } from "../../../src/wire/map-request.ts";
import { A, Domain, ETR, OTHER_ETR, SERVER, XTR } from "../../support/domain.js";
import { Fabric, FORWARDING } from "../../support/fabric.js";
import { eid, entry, hex, ip, record, summary } from "../../support/messages.js";

/** RFC 8060 section 4.8: from 198.51.100.1/32 to 10.1.0.1/32, and the same in instance 7. */
const KEY = "4003 0000 0c00 0010 0000 2020 0001c6336401 00010a010001";
const AROUND = `4003 0000 0200 001c 00000007 ${KEY}`;
const INSIDE = `4003 0000 0c00 0028 0000 2020
  4003 0000 0200 000a 00000007 0001c6336401 4003 0000 0200 000a 00000007 00010a010001`;
const key = (text, length = 32) => new Opaque(hex(text), length);

/** For 10.1.0.0/24, from 198.51.100.0 with this mask length. */
const keyed = (sourceLength, locator) => ({
  ...record("10.1.0.0/24", locator),
  eid: key(`4003 0000 0c00 0010 0000 ${sourceLength}18 0001c6336400 00010a010000`, 24),
});

const SUBSCRIBES = { notify: [true], identity: { xtrId: new Uint8Array(16), siteId: 1n } };
const summaries = (replies) => replies.flatMap(({ records }) => records.map(summary));

Deno.test("a Map-Server answers a source/destination request for its destination, or has the ETR", () => {
  const domain = new Domain([entry("10.1.0.0/24", ETR), entry("[7]10.1.0.0/24", OTHER_ETR)]);
  assert.deepEqual(
    [KEY, AROUND, INSIDE].flatMap((text) => summaries(domain.ask(domain.server, [key(text)]))),
    [`10.1.0.0/24 ${ETR}`, `[7]10.1.0.0/24 ${OTHER_ETR}`, `[7]10.1.0.0/24 ${OTHER_ETR}`],
  );
  for (const start of ["router", "plainEtr"]) {
    const fabric = new Fabric(FORWARDING);
    fabric[start](ETR, ["10.1.0.0/24"], start === "router" ? {} : { proxyReply: false });
    const replies = fabric.ask(fabric.server, [key(KEY)]);
    assert.deepEqual(summaries(replies), [`10.1.0.0/24 ${ETR}`]);
    assert.ok(replies[0].records[0].authoritative);
  }
});

Deno.test("a Map-Server does not deny an EID that it does not understand", () => {
  const domain = new Domain();
  const unknown = [
    "4005 0200000000aa",
    "0011 766d00",
    "4003 0000 6300 0002 0000",
    "4003 0000 0c00 0002 0000",
  ];
  for (const text of unknown) assert.deepEqual(domain.ask(domain.server, [key(text)]), []);
  assert.equal(domain.server.drops.unsupported_eid, unknown.length);
  const replies = domain.ask(domain.server, [key(unknown[0]), "10.0.0.1"]);
  assert.deepEqual([summaries(replies), replies[0].more], [[`10.0.0.0/24 ${ETR}`], false]);
});

for (
  const [name, eids, fields] of [["subscription", "10.1.0.1", SUBSCRIBES], [
    "source/destination request",
    [key(KEY)],
    {},
  ]]
) {
  Deno.test(`an xTR's ${name} is answered upstream, and by the sidecar in an outage`, () => {
    const domain = new Domain([entry("10.1.0.0/24", ETR)]);
    const a = domain.agent(A);
    const answerers = (wait) => {
      assert.deepEqual(summaries(domain.ask(a, eids, fields, { wait })), [`10.1.0.0/24 ${ETR}`]);
      return domain.xtr.messages.map(({ from }) => `${from}`);
    };
    assert.deepEqual(answerers(2000), [SERVER]);
    domain.server.kill();
    assert.deepEqual(answerers(600), [A], "before the outage is known");
    domain.world.run(2000);
    assert.deepEqual(answerers(5), [A]);
  });
}

Deno.test("an xTR-ID alone is no subscription", () => {
  const domain = new Domain();
  domain.ask(domain.agent(A), "10.0.0.1", { identity: SUBSCRIBES.identity });
  assert.deepEqual(domain.xtr.messages.map(({ from }) => `${from}`), [A]);
});

for (const plain of [[], [record("10.1.0.0/16", OTHER_ETR)]]) {
  Deno.test(`a source/destination record reaches the xTR, beside ${plain.length} plain ones`, () => {
    const fabric = new Fabric();
    fabric.server.kill();
    let records = [...plain, keyed("18", ETR)];
    let up = true;
    fabric.scriptedResolver(() => up ? [{ records }] : []);
    const a = fabric.sidecar(A);
    const answer = (wait) =>
      fabric.ask(a, "10.1.0.1", {}, { wait }).flatMap((each) => each.records);
    for (const wait of [20, 1500]) {
      assert.deepEqual(answer(wait).map(summary), records.map(summary));
    }

    const smrs = fabric.requestsOfKind("smr", XTR);
    records = [...plain, keyed("18", OTHER_ETR)];
    const smr = { nonce: 1n, itrRlocs: [ip(ETR)], eids: [eid("10.1.0.0/24")], smr: true };
    fabric.etr.send(a, encodeMapRequest(smr));
    fabric.world.run(1500);
    assert.equal(smrs[0].eid, "10.1.0.0/24");
    assert.deepEqual(answer(1500).map(summary), records.map(summary));
    up = false;
    assert.deepEqual(answer(1500).map(summary), records.map(summary), "in an outage");
    a.succeed({ planned: true });
    assert.deepEqual(answer(1500).map(summary), records.map(summary), "after a hand-over");
  });
}

Deno.test("the agent forwards by a record for every source, and by none for some", () => {
  for (const [sourceLength, place] of [["00", ETR], ["18", "192.0.2.30"]]) {
    const fabric = new Fabric();
    fabric.plainEtr(ETR, ["10.1.0.0/24"]);
    fabric.server.kill();
    fabric.scriptedResolver(() => [{ records: [keyed(sourceLength, ETR)] }]);
    const a = fabric.sidecar(A);
    assert.deepEqual(fabric.traffic(a, "10.1.0.1", 1000, 100), { [place]: 10 });
  }
});
