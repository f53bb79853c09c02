/** tshark reads what running agents send. `dissect` fails on any warning. */

import assert from "node:assert/strict";
import { DATA_PORT } from "../../src/wire/types.ts";
import { A, B, ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { entry, hex, range, record, typeOf } from "../support/messages.js";
import { needs } from "../support/needs.js";
import { MappingSystem } from "../support/registration.js";
import { dissect, recordTcp, udpFrame } from "../support/tshark.js";

const PREFIXES = ["10.1.0.0/16", "[7]10.1.0.0/16", "2001:db8::/48"];
const values = (frames, field) => new Set(frames.flatMap((frame) => frame[field]));

Deno.test(
  "tshark reads our standard messages and data packets without a warning",
  needs("tshark"),
  () => {
    const system = new MappingSystem();
    const { world } = system;
    const sent = world.record((each) =>
      `${each.from}` !== XTR && (each.port === DATA_PORT || typeOf(each) < 13)
    );
    const etr = system.realEtr(PREFIXES, {}, { etr: { xtr_id: "ab".repeat(16), site_id: 5 } });
    world.run(500);
    const b = system.agent(B, {
      resolvers: [{ address: "192.0.2.1", multi_record: true }],
      probing: { enabled: true },
    });
    for (const to of ["10.1.0.1", "[7]10.1.0.1", "2001:db8::1", "203.0.113.1"]) system.send(b, to);
    world.run(500);
    const a = system.agent(A, { bulk: { fetch: false } });
    world.run(100);
    for (const [agent, options] of [[a, {}], [b, { size: 1440 }]]) {
      for (const to of ["[7]10.1.0.1", "2001:db8::1"]) system.send(agent, to, options);
    }
    etr.reload({ database: [entry("10.1.0.0/16", [ETR, OTHER_ETR])] });
    world.run(2000);
    system.send(b, "10.1.0.1");
    world.run(100);
    const fields = [
      "lisp.type",
      "lisp.mreq.flags.smr",
      "lisp.mrep.flags.probe",
      "lisp.xtrid",
      "lisp.lcaf.iid",
      "lisp-data.iid",
      "lisp-data.flags.nonce",
      "icmp.mtu",
      "icmpv6.mtu",
    ];
    const frames = dissect(sent.map(udpFrame), fields);
    assert.deepEqual(
      fields.map((field) => [...values(frames, field)].sort()),
      [
        ["1", "2", "3", "4", "8"],
        ["0", "1"],
        ["0", "1"],
        ["ab".repeat(16)],
        ["7"],
        ["7"],
        ["0", "1"],
        ["1464"],
        ["1464"],
      ],
    );
  },
);

Deno.test("tshark reads our sessions, types 16 to 30, without a warning", needs("tshark"), () => {
  const system = new MappingSystem({ membership: true });
  const { world } = system;
  const packets = recordTcp(world);
  const link = { membership: true, member_of: [8] };
  const etr = system.realEtr([...PREFIXES, "11.0.0.0/8"], link);
  world.run(500);
  const other = system.realEtr(["10.1.0.0/16"], link, { rloc: OTHER_ETR });
  world.run(500);
  other.stop();
  etr.reload({ database: [entry("10.1.0.0/16", ETR)] });
  world.run(500);
  const session = system.session(record("10.9.0.0/16", XTR), system.xtr);
  session.say(hex("0019 000c 00000001 9facade9"));
  // Only what the agents wrote is judged.
  const own = packets.filter((packet) => packet.subarray(12, 16).join(".") !== XTR);
  const frames = dissect(
    own,
    ["lisp-tcp.message.type", "lisp-tcp.message.rloc.ipv4"],
    "-o",
    "tcp.analyze_sequence_numbers:FALSE",
  );
  assert.deepEqual(
    [...values(frames, "lisp-tcp.message.type")].sort(),
    range(15, (index) => `${16 + index}`),
  );
  assert.deepEqual(values(frames, "lisp-tcp.message.rloc.ipv4"), new Set([ETR, OTHER_ETR, XTR]));
});
