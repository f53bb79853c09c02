/** The stored formats of the registrations and of the answers to xTRs, against their fixtures. */

import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { A, ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { Fabric, SITE } from "../support/fabric.js";
import { hex, summary } from "../support/messages.js";

const fixture = (name) => Deno.readFileSync(new URL(`../fixtures/${name}-v1.bin`, import.meta.url));
const sites = [{ name: "site", key: "site", prefixes: [SITE, "[7]2001:db8::/32"] }];
const entriesOf = (bytes) => Uint8Array.from(bytes.subarray(20, -8));

Deno.test("version-1 registrations open whole, and are written in the documented layout", () => {
  const fabric = new Fabric({ sites }, { state_dir: "state" });
  const { server } = fabric;
  server.kill().disk = { "registrations.snapshot": fixture("registrations") };
  server.start();
  assert.deepEqual(
    [...registrationRows(server.agent)].map((
      row,
    ) => [row.instance, row.eid, row.ttl, row.peer, row.xtr_id, row.site_id]),
    [
      [0, "10.1.0.0/24", 1440, ETR, undefined, undefined],
      [7, "2001:db8:1::/48", 1440, OTHER_ETR, "00112233445566778899aabbccddeeff", "5"],
    ],
  );
  server.save();
  const written = entriesOf(server.disk["registrations.snapshot"]);
  assert.deepEqual(written, entriesOf(fixture("registrations")));
  const first = hex(`00 0001c0000214 00000004 73697465
    000005a0 01 18 0000 0000 00010a010000 0164ff00 0001 0001c0000214`);
  assert.deepEqual(written.subarray(0, first.length), first);
});

Deno.test("a registration of its ETR's last round has the flag 16", () => {
  const fabric = new Fabric({ sites }, { state_dir: "state" });
  fabric.plainEtr(ETR, ["10.1.0.0/24"], { proxyReply: false });
  fabric.server.save();
  const written = entriesOf(fabric.server.disk["registrations.snapshot"]);
  assert.deepEqual(
    written,
    entriesOf(fixture("registrations")).slice(0, written.length).with(0, 16),
  );
});

Deno.test("version-1 answers to xTRs open whole: only what has changed since draws an SMR", () => {
  for (const moved of [false, true]) {
    const fabric = new Fabric({ sites });
    fabric.plainEtr(moved ? OTHER_ETR : ETR, ["10.1.0.0/24"]);
    fabric.plainEtr(OTHER_ETR, ["[7]2001:db8:1::/48"]);
    const a = fabric.sidecar(A, { state_dir: "state" });
    const smrs = fabric.requestsOfKind("smr", XTR);
    a.kill().disk = { "xtr-answers.snapshot": fixture("xtr-answers") };
    a.start();
    fabric.world.run(500);
    const { cache } = a.agent;
    assert.deepEqual(
      Array.from(cache.table.slots(), (slot) => summary(cache.recordWithTtl(slot, 0))),
      [
        `10.1.0.0/24 ${moved ? OTHER_ETR : ETR}`,
        "128.0.0.0/1",
        `[7]2001:db8:1::/48 ${OTHER_ETR}`,
      ],
    );
    assert.deepEqual(smrs.map(({ eid }) => eid), moved ? ["10.1.0.0/24", "198.51.100.1/32"] : []);
  }
  // The digest is the CRC-32 of the locator, 0164ff0000010001c0000214, with the bit of 8 set.
  const first = hex("0001c000020a 0001c6336401 18 00010a010000 248cc25b 00015180");
  assert.deepEqual(entriesOf(fixture("xtr-answers")).subarray(0, first.length), first);
});
