/** Our own messages, as running agents send them: the starting points of the fuzzer. */

import { Opaque } from "../../src/wire/afi.ts";
import { concat } from "../../src/wire/bytes.ts";
import { encodeBulk } from "../../src/wire/map-bulk.ts";
import { encodeMapReply } from "../../src/wire/map-reply.ts";
import { encodeMapRequest } from "../../src/wire/map-request.ts";
import { encodeReliable } from "../../src/wire/reliable.ts";
import { DATA_PORT } from "../../src/wire/types.ts";
import { A, B, ETR, OTHER_ETR, SERVER, XTR } from "../support/domain.js";
import * as form from "../support/lcaf.js";
import { ecm, eid, entry, hex, ip, record, utf8 } from "../support/messages.js";
import { PUBLISHES, ScriptedSubscriber } from "../support/pubsub.js";
import { MappingSystem, mapRegister } from "../support/registration.js";

const PREFIXES = ["10.1.0.0/16", "10.1.1.0/24", "[7]10.1.0.0/16", "2001:db8::/48"];
const FILTERS = ["0", "+follow", "AS64496", "paris", "[7]::ffff:10.0.0.0/104", "2001:db8::/32"];

const SOURCE_DEST = new Opaque(hex("4003 0000 0c00 0010 0000 2020 0001c6336401 00010a010001"), 32);

/** Registrations with locators in every form, for the prefixes that the samples' packets go to. */
function lcafRegisters() {
  const { L, P, S } = form;
  const all = [
    ...Object.values(form.wrappings(ETR)),
    ...Object.values(form.unserved(ETR)),
    form.path(["10.1.1.1", L | S], [A, P], [B, P | S], ETR),
    form.replication(A, B, [ETR, 1], [OTHER_ETR, 1]),
    form.nat(ETR, A, B),
  ];
  const groups = Object.values(Object.groupBy(all, (_, index) => index % 10));
  return groups.map((locators) => mapRegister([form.wrapped("10.1.0.1/32", locators)]));
}

/** A domain with every role, and samples of what its agents say. */
export function buildDomain() {
  const system = new MappingSystem({
    membership: true,
    bulk_allow: ["192.0.2.0/24"],
    notification_format: "map-notify",
    ...PUBLISHES,
  });
  const { world } = system;
  const datagrams = world.record();
  const writes = [];
  world.onStreamBytes = (_, bytes) => writes.push(bytes);
  const link = { membership: true, member_of: [8] };
  const etr = system.realEtr([...PREFIXES, "11.0.0.0/8"], link, {
    etr: { xtr_id: "ab".repeat(16) },
  });
  world.run(300);
  const router = system.realEtr(["10.1.0.0/16"], link, {
    rloc: OTHER_ETR,
    tun: {},
    resolvers: [{ address: SERVER }],
  });
  const agents = [A, B].map((rloc) =>
    system.agent(rloc, {
      resolvers: [{ address: SERVER, filters: FILTERS.slice(2), subscribe: true, key: "pubsub" }],
      xtr: { addresses: [XTR], refill: true },
      probing: { enabled: true },
      service_address: "192.0.2.100",
    })
  );
  world.run(500);
  for (const to of ["10.1.0.1", "[7]10.1.0.1", "2001:db8::1", "203.0.113.1"]) {
    system.send(agents[0], to);
  }
  system.ask(agents[0], ["10.1.0.1", "[7]10.1.0.1", new Opaque(hex("0011 6100"))]);
  new ScriptedSubscriber(system, system.xtr).subscribe(["10.1.0.1", "[7]0.0.0.0/0"], 1n);
  const registers = lcafRegisters();
  system.stranger.send(system.server, registers[0]);
  etr.reload({ database: PREFIXES.map((each) => entry(each, ETR, { ttl: "5m" })) });
  world.run(1000);
  world.taps = [];
  world.onStreamBytes = undefined;

  const piggyback = encodeMapRequest({
    nonce: 1n,
    itrRlocs: [ip(XTR)],
    eids: [eid("10.1.0.1")],
    piggyback: record("::/0", ETR),
  });
  const refreshes = [0, 1, 2, 3, 4].map((scope) =>
    encodeReliable(1, {
      kind: "refresh",
      scope,
      prefix: scope > 0 ? eid("[7]10.0.0.0/8") : undefined,
    })
  );
  const error = encodeReliable(1, {
    kind: "error",
    code: 1,
    offending: { type: 1, length: 12, id: 1 },
    data: hex("00"),
  });
  const kinds = (
    all,
    kindOf,
  ) => [...new Map(all.map((bytes) => [`${kindOf(bytes)} ${bytes.length}`, bytes])).values()];
  const payloads = (data) =>
    datagrams.filter(({ port }) => (port === DATA_PORT) === data).map(({ bytes }) => bytes);
  return {
    system,
    machines: [system.server, etr, router, ...agents],
    samples: {
      control: [
        ...kinds(payloads(false), (bytes) => bytes[0]),
        piggyback,
        ecm(XTR, PREFIXES),
        ecm(XTR, [SOURCE_DEST]),
        encodeMapReply({ nonce: 1n, records: [{ ...record("::/0", ETR), eid: SOURCE_DEST }] }),
        ...registers,
      ],
      data: kinds(payloads(true), (bytes) => bytes[0]),
      bulk: [
        ...kinds(writes.filter((bytes) => bytes[0] >>> 4 === 14), (bytes) => bytes[0]),
        encodeBulk(14, { reply: false, id: 1, filters: FILTERS.map(utf8) }),
      ],
      reliable: [
        ...kinds(writes.filter((bytes) => bytes[0] === 0), (bytes) => bytes[1]),
        ...refreshes,
        error,
      ],
      // The frames of the answers that peers share, which start with their kind.
      answers: kinds(writes.filter(([kind]) => kind >= 1 && kind <= 4), (bytes) => bytes[0]),
      snapshot: [agents[0], system.server].flatMap(({ agent }) => agent.files).map((file) =>
        file.encode(0).reduce(concat)
      ),
      text: [...FILTERS, "192.0.2.1", "[7]2001:DB8:0:0::/32", "1h30m", "localhost"].map(utf8),
      config: ["sidecar", "router", "map-server"].map((name) =>
        Deno.readFileSync(new URL(`../../config/${name}.toml`, import.meta.url))
      ),
      frame: payloads(true).flatMap((bytes) =>
        [0, 1, 4, 5].map((type) =>
          concat(
            Uint8Array.of(1, type, 0, 0, 2, 0, bytes[8] >>> 4 === 4 ? 20 : 40, 0, 6, 0),
            bytes.subarray(8),
          )
        )
      ),
    },
  };
}
