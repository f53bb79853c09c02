/** config/itr-agent.lua, on the traffic of running agents. */

import assert from "node:assert/strict";
import { A, B, Domain, ETR, flat, SERVER } from "../support/domain.js";
import { entry } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { MappingSystem } from "../support/registration.js";
import { dissect, recordTcp, udpFrame } from "../support/tshark.js";

const LOAD = [
  "-X",
  `lua_script:${new URL("../../config/itr-agent.lua", import.meta.url).pathname}`,
];
const distinct = (frames, field) => [...new Set(frames.flatMap((frame) => frame[field]))].sort();

Deno.test("the dissector reads Map-Solicit in both forms", needs("tshark"), () => {
  const domain = new Domain();
  const sent = domain.world.record();
  domain.warm(domain.agent(A, { peers: { key_id: 5 } }));
  domain.agent(B, { peers: { key_id: 5, solicit_type: 15 } });
  domain.world.run(500);
  const expected = {
    "lisp_solicit.type": ["13", "15"],
    "lisp_solicit.reply": ["0", "1"],
    "lisp_solicit.sync": ["1"],
    "lisp_solicit.ready": ["0", "1"],
    "lisp_solicit.key_id": ["5"],
    "lisp_solicit.address": [A, B],
    "lisp_solicit.port": ["4342"],
    "lisp_solicit.peer": [A, B],
    "lisp.type": ["1", "2", "8"],
  };
  const frames = dissect(sent.map(udpFrame), Object.keys(expected), ...LOAD);
  for (const [field, values] of Object.entries(expected)) {
    assert.deepEqual(distinct(frames, field), values, field);
  }
});

Deno.test("the dissector reads Map-Bulk across segments", needs("tshark"), () => {
  const domain = new Domain([...flat(300), entry("[7]2001:db8::/32", "2001:db8::20")]);
  const packets = recordTcp(domain.world, 1001);
  domain.server.reload({ bulk: { max_filters: 1 } });
  domain.agent(A, { peers: false, resolvers: [{ address: SERVER, filters: ["0", "paris"] }] });
  domain.world.run(500);
  const frames = dissect(packets, [
    "lisp_bulk.eid",
    "lisp_bulk.locator",
    "lisp_bulk.filter",
    "lisp_bulk.code",
    "lisp_bulk.more",
  ], ...LOAD);
  const eids = distinct(frames, "lisp_bulk.eid");
  assert.deepEqual([eids.length, eids[0], eids.at(-1)], [301, "10.0.0.0/24", "[7]2001:db8::/32"]);
  assert.deepEqual(
    ["locator", "filter", "code", "more"].map((name) => distinct(frames, `lisp_bulk.${name}`)),
    [[ETR, "2001:db8::20"], ["+follow", "0", "paris"], ["2"], ["0", "1"]],
  );
});

Deno.test(
  "with the dissector loaded, registration decodes as it does without",
  needs("tshark"),
  () => {
    const system = new MappingSystem({ membership: true });
    const [datagrams, segments] = [system.world.record(), recordTcp(system.world)];
    system.realEtr(["10.1.0.0/16", "[7]10.1.0.0/16"], { membership: true });
    system.world.run(500);
    const read = (...options) =>
      dissect([...datagrams.map(udpFrame), ...segments], [
        "lisp.type",
        "lisp-tcp.message.type",
        "lisp.lcaf.iid",
      ], ...options);
    assert.ok(distinct(read(), "lisp-tcp.message.type").length > 5);
    assert.deepEqual(read(...LOAD), read());
  },
);
