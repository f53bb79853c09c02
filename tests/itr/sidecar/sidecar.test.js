import assert from "node:assert/strict";
import { Opaque } from "../../../src/wire/afi.ts";
import { encodeMapRequest } from "../../../src/wire/map-request.ts";
import { wrapped } from "../../../src/wire/reliable.ts";
import { A, Domain, ETR, flat, OTHER_ETR, SERVER, STRANGER, XTR } from "../../support/domain.js";
import {
  ecm,
  eid,
  entry,
  hex,
  ip,
  nth,
  range,
  repliesIn,
  summary,
} from "../../support/messages.js";

const summaries = (replies) => replies.flatMap(({ records }) => records.map(summary));
const move = ({ server }) =>
  server.reload({ server: { mappings: [entry("10.0.0.0/24", OTHER_ETR)] } });

Deno.test("the sidecar asks upstream under its own RLOC, learns, and then answers from its cache", () => {
  const domain = new Domain();
  const a = domain.agent(A);
  const requests = domain.requestsTo(SERVER);
  const [first] = domain.ask(a, "10.0.0.1");
  domain.world.run(10 * 60_000);
  const [second] = domain.ask(a, [wrapped(eid("10.0.0.2"))], { nonce: 78n });
  assert.deepEqual(
    requests.map(({ itrRlocs }) => `${itrRlocs}`),
    [A, A],
    "checked behind the answer",
  );
  const fields = (
    { nonce, records: [{ ttl, authoritative, eid }] },
  ) => [nonce, ttl, authoritative, eid.wrapped];
  assert.deepEqual([first, second].map(fields), [[77n, 1440, false, false], [
    78n,
    1429,
    false,
    true,
  ]]);
});

Deno.test("the cache is told only to the xTR, whatever ITR-RLOC a request names", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  assert.deepEqual(
    domain.ask(a, "10.0.0.1", { itrRlocs: [ip(XTR)] }, { from: domain.stranger }),
    [],
  );
  assert.equal(domain.ask(a, "10.0.0.1", { itrRlocs: [ip(STRANGER)] }).length, 1);
  assert.deepEqual([domain.stranger.messages, a.drops.untrusted_source], [[], 1]);
});

Deno.test("an SMR-invoked request bypasses the cache and refreshes it", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  move(domain);
  assert.deepEqual(summaries(domain.ask(a, "10.0.0.1")), [`10.0.0.0/24 ${ETR}`]);
  assert.deepEqual(summaries(domain.ask(a, "10.0.0.1", { smrInvoked: true }, { wait: 100 })), [
    `10.0.0.0/24 ${OTHER_ETR}`,
  ]);
  assert.deepEqual(summaries(domain.ask(a, "10.0.0.2")), [`10.0.0.0/24 ${OTHER_ETR}`]);
});

Deno.test("an SMR sent to the agent refreshes the entry", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  move(domain);
  domain.etr.send(
    a,
    encodeMapRequest({ nonce: 1n, itrRlocs: [ip(ETR)], eids: [eid("10.0.0.0/24")], smr: true }),
  );
  domain.world.run(100);
  assert.deepEqual(summaries(domain.ask(a, "10.0.0.1")), [`10.0.0.0/24 ${OTHER_ETR}`]);
});

Deno.test("LISP-SEC, pub/sub and unindexed EID types go upstream untouched", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A));
  const plain = ecm(XTR, "10.0.0.1");
  const messages = [
    plain.with(0, 0x88),
    plain.with(plain.length - 8, 0x80),
    ecm(XTR, [new Opaque(hex("4005 0200000000aa"), 48)]),
  ];
  // What the agent asks by itself names its own RLOC.
  const upstream = domain.world.record(({ to, bytes }) =>
    `${to}` === SERVER && !bytes.toHex().includes("0001c000020b")
  );
  for (const message of messages) domain.xtr.send(a, message);
  domain.world.run(10);
  assert.deepEqual(upstream.map(({ bytes }) => bytes), messages);
});

Deno.test("the xTR's RLOC probes are answered", () => {
  const domain = new Domain();
  const a = domain.agent(A);
  domain.xtr.send(
    a,
    encodeMapRequest({ nonce: 3n, itrRlocs: [ip(XTR)], eids: [eid("0.0.0.0/0")], probe: true }),
  );
  domain.world.run(10);
  const [{ nonce, probe, records }] = repliesIn(domain.xtr.messages);
  assert.deepEqual([nonce, probe, summary(records[0]), records[0].locators.list()[0].probed], [
    3n,
    true,
    `0.0.0.0/0 ${A}`,
    true,
  ]);
});

Deno.test("an answer lists the more-specifics, or narrows itself when they do not fit", () => {
  const few = new Domain([entry("10.0.0.0/8", OTHER_ETR), ...flat(2)]);
  assert.deepEqual(summaries(few.ask(few.agent(A), "10.9.0.1")), [
    `10.0.0.0/24 ${ETR}`,
    `10.0.1.0/24 ${ETR}`,
    `10.0.0.0/8 ${OTHER_ETR}`,
  ]);
  const many = new Domain([entry("10.0.0.0/8", OTHER_ETR), ...flat(500)]);
  assert.deepEqual(summaries(many.ask(many.agent(A), "10.9.0.1")), [`10.8.0.0/13 ${OTHER_ETR}`]);
});

Deno.test("an xTR that refills its whole cache is not slowed, and a flood is limited", () => {
  for (const [limits, answered] of [[{}, 5000], [{ replies_per_second: 100 }, 100]]) {
    const domain = new Domain();
    const a = domain.warm(domain.agent(A, { limits }));
    domain.xtr.messages.length = 0;
    for (const index of range(5000)) domain.xtr.send(a, ecm(XTR, nth(0, index & 255)));
    domain.world.run(5);
    assert.deepEqual([domain.xtr.messages.length, a.drops.rate_limited], [
      answered,
      5000 - answered,
    ]);
  }
});

Deno.test("an xTR that reads one record of a refresh reaches a host that has left its prefix, through the agent", () => {
  const outer = entry("10.0.0.0/24", ETR);
  const domain = new Domain([outer, entry("10.0.0.8/32", OTHER_ETR)]);
  const a = domain.agent(A);
  const sourceEid = eid("198.51.100.1");
  domain.ask(a, "10.0.0.1", { sourceEid });
  const refreshed = (...inner) => {
    domain.server.reload({
      server: { mappings: [outer, ...inner.map((each) => entry(each, OTHER_ETR))] },
    });
    domain.world.run(3000);
    const [{ records }] = domain.ask(a, "10.0.0.0/24", { smrInvoked: true, sourceEid }, {
      wait: 1500,
    });
    return records.slice(0, 2).map((each) => `${summary(each)} ${each.ttl > 0}`);
  };
  assert.equal(refreshed("10.0.0.8/32")[0], `10.0.0.0/24 ${ETR} true`, "it had that one at first");
  for (const _ of range(2)) {
    assert.deepEqual(refreshed("10.0.0.8/32", "10.0.0.9/32"), [
      `10.0.0.0/24 ${A} false`,
      `10.0.0.0/24 ${ETR} true`,
    ]);
  }
  domain.server.reload({ server: { mappings: [outer, entry("10.0.0.8/32", OTHER_ETR)] } });
  domain.ask(a, "10.0.0.9", { smrInvoked: true }, { wait: 1500 });
  assert.equal(refreshed("10.0.0.8/32")[0], `10.0.0.0/24 ${ETR} true`);
});

/** The xTR holds a /16 with two more-specifics. `moveInner` moves the first, with an SMR. */
function nested() {
  const mappings = (etr) => [
    entry("10.0.0.0/16", ETR),
    entry("10.0.1.0/24", etr),
    entry("10.0.2.0/24", OTHER_ETR),
  ];
  const domain = new Domain(mappings(OTHER_ETR));
  const a = domain.agent(A);
  const sourceEid = eid("198.51.100.1");
  domain.ask(a, "10.0.200.1", { sourceEid });
  domain.world.run(3000);
  const refresh = (prefix) => summaries(domain.ask(a, prefix, { smrInvoked: true, sourceEid }));
  const moveInner = (to) => {
    domain.server.reload({ server: { mappings: mappings(to) } });
    const smr = { nonce: 1n, itrRlocs: [ip(SERVER)], eids: [eid("10.0.1.0/24")], smr: true };
    domain.world.send(ip(SERVER), 4342, a.address, 4342, encodeMapRequest(smr));
    domain.world.run(100);
  };
  return { refresh, moveInner };
}

Deno.test("only the reply to the agent's own SMR repeats the covering mapping that the xTR holds", () => {
  const { refresh, moveInner } = nested();
  assert.deepEqual(refresh("10.0.2.0/24"), [`10.0.2.0/24 ${OTHER_ETR}`]);
  moveInner(STRANGER);
  assert.deepEqual(refresh("10.0.1.0/24"), [
    `10.0.1.0/24 ${STRANGER}`,
    `10.0.2.0/24 ${OTHER_ETR}`,
    `10.0.0.0/16 ${ETR}`,
  ]);
});
