import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { Algorithm, Key } from "../../src/wire/auth.ts";
import { isSignedBy } from "../../src/wire/map-register.ts";
import { Action, MINUTE } from "../../src/wire/record.ts";
import { Domain, ETR, flat, OTHER_ETR, XTR } from "../support/domain.js";
import { ecm, entry, nth, range, record, repliesIn, summary } from "../support/messages.js";
import { fc, holds, hosts, prefixes } from "../support/property.js";
import { MappingSystem, SITE } from "../support/registration.js";

const answer = (system, eid) =>
  system.ask(system.server, eid).flatMap(({ records }) => records.map(summary));
const identity = (byte) => ({ xtrId: new Uint8Array(16).fill(byte), siteId: 9n });

Deno.test("a request with many records is answered within the MTU, with the M bit on all but the last", () => {
  const domain = new Domain(flat(150));
  const replies = domain.ask(domain.server, range(150, (index) => nth(index, 1)));
  assert.deepEqual(replies.map(({ more, nonce }) => [more, nonce]), [[true, 77n], [true, 77n], [
    false,
    77n,
  ]]);
  assert.equal(new Set(replies.flatMap(({ records }) => records.map(summary))).size, 150);
  assert.ok(domain.xtr.messages.every(({ bytes }) => bytes.length + 28 <= 1500));
});

Deno.test("a negative reply has the widest prefix that holds no mapping and crosses no site's border", async () => {
  const distinct = fc.uniqueArray(prefixes, { selector: ({ key }) => key, maxLength: 6 });
  await holds([distinct, distinct, hosts], (mapped, sites, host) => {
    fc.pre(!mapped.some((prefix) => prefix.covers(host)));
    const system = new MappingSystem({
      mappings: mapped.map((prefix) => entry(`${prefix}`, ETR)),
      sites: sites.map((prefix) => ({ name: `${prefix}`, key: "k", prefixes: [`${prefix}`] })),
    });
    const correct = (around) =>
      [...mapped, ...sites].every((each) => each.covers(around) || !around.covers(each));
    const widest = host.masked(range(129).find((length) => correct(host.masked(length))));
    const [{ records: [negative, ...others] }] = system.ask(system.server, host);
    assert.deepEqual([summary(negative), negative.action, others], [
      `${widest}`,
      Action["natively-forward"],
      [],
    ]);
    assert.equal(negative.ttl, sites.some((site) => site.covers(host)) ? 1 : 15);
  });
  const empty = new Domain([]);
  assert.deepEqual(["10.0.0.1", "[7]2001:db8::1"].flatMap((eid) => answer(empty, eid)), [
    "0.0.0.0/0",
    "[7]::/0",
  ]);
});

Deno.test("a Map-Notify is signed, echoes the nonce and xTR-ID, and lists only what was accepted", () => {
  const system = new MappingSystem();
  const key = new Key(SITE.key, 0, Algorithm.sha1);
  const notify = system.register(
    ["10.1.0.0/16", "11.0.0.0/8", "[7]10.1.0.0/16"].map((eid) => record(eid, ETR)),
    { key, nonce: 5n, identity: identity(1) },
  );
  assert.deepEqual([notify.nonce, notify.identity, notify.auth.algorithm], [
    5n,
    identity(1),
    Algorithm.sha1,
  ]);
  assert.deepEqual(notify.records.map(({ eid }) => `${eid}`), ["10.1.0.0/16", "[7]10.1.0.0/16"]);
  assert.ok(isSignedBy(key, system.etr.messages[0].bytes, notify));
  assert.deepEqual(answer(system, "[7]10.1.0.1"), [`[7]10.1.0.0/16 ${ETR}`]);
});

Deno.test("each refusal is listed with its reason, until the registration succeeds", () => {
  for (
    const [site, refused, fields, reason] of [
      [{}, record("[8]10.0.0.0/8", ETR), {}, /no site has this prefix/],
      [{}, record("10.0.0.0/8", ETR), { key: new Key("wrong") }, /wrong key for site "paris"/],
      [{ accept_more_specifics: false }, record("10.1.0.0/16", ETR), {}, /no more-specifics/],
      [
        { allowed_locators: [ETR] },
        record("10.0.0.0/8", [ETR, OTHER_ETR]),
        {},
        /192\.0\.2\.21 is not among the allowed_locators/,
      ],
    ]
  ) {
    const system = new MappingSystem({}, site);
    const rows = () => [...registrationRows(system.server.agent)];
    assert.equal(system.register([refused], fields), undefined);
    assert.deepEqual(rows().map(({ state, peer }) => [state, peer]), [["refused", ETR]]);
    assert.match(rows()[0].reason, reason);
    system.reconfigure({}, { prefixes: [`${refused.eid}`] });
    system.register([refused]);
    assert.deepEqual(rows().map(({ state }) => state), ["registered"]);
  }
});

Deno.test("with replay_protection, a nonce must increase", () => {
  const system = new MappingSystem({}, { replay_protection: true });
  assert.deepEqual(
    [5n, 5n, 4n, 6n].map((nonce) =>
      Boolean(system.register([record("10.0.0.0/8", ETR)], { nonce }))
    ),
    [true, false, false, true],
  );
});

Deno.test("a registration ends after 3 minutes, or at once with TTL 0", () => {
  const system = new MappingSystem();
  system.register([record("10.0.0.0/8", ETR), record("2001:db8::/32", ETR)]);
  system.register([record("2001:db8::/32", ETR, 0)]);
  system.world.run(3 * MINUTE - 1000);
  assert.deepEqual([...answer(system, "10.0.0.1"), ...answer(system, "2001:db8::1")], [
    `10.0.0.0/8 ${ETR}`,
    "2001:db8::/32",
  ]);
  system.world.run(2000);
  assert.deepEqual(answer(system, "10.0.0.1"), ["10.0.0.0/8"]);
});

Deno.test("several ETRs share a prefix, and an xTR-ID follows its ETR to a new address", () => {
  const system = new MappingSystem();
  const other = system.world.station(OTHER_ETR);
  system.register([record("10.0.0.0/8", ETR)], { merge: true, identity: identity(1) });
  system.register([record("10.0.0.0/8", OTHER_ETR)], { merge: true, identity: identity(2) }, other);
  assert.deepEqual(answer(system, "10.0.0.1"), [`10.0.0.0/8 ${ETR} ${OTHER_ETR}`]);
  system.register([record("10.0.0.0/8", XTR)], { merge: true, identity: identity(1) }, system.xtr);
  assert.deepEqual(answer(system, "10.0.0.1"), [`10.0.0.0/8 ${XTR} ${OTHER_ETR}`]);
  system.register([record("10.0.0.0/8", XTR, 0)], { identity: identity(1) }, system.xtr);
  assert.deepEqual(answer(system, "10.0.0.1"), [`10.0.0.0/8 ${OTHER_ETR}`]);
});

Deno.test("without proxy replies, a request goes to the ETR unchanged, and the ETR answers", () => {
  const system = new MappingSystem({}, { proxy_reply: false });
  system.realEtr(["10.1.0.0/16", "10.1.1.0/24"]);
  system.world.run(500);
  const forwarded = system.requestsTo(ETR);
  system.ask(system.server, "10.1.0.1");
  assert.deepEqual(forwarded.map(({ bytes }) => bytes), [ecm(XTR, "10.1.0.1")]);
  const [{ records }] = repliesIn(system.xtr.messages);
  assert.deepEqual([
    `${system.xtr.messages[0].from}`,
    records.map(({ eid }) => `${eid}`),
    records[1].authoritative,
  ], [ETR, ["10.1.1.0/24", "10.1.0.0/16"], true]);
});

Deno.test("the Map-Server answers itself where the ETR cannot know the more-specifics", () => {
  const system = new MappingSystem({}, { proxy_reply: false });
  system.register([record("10.1.0.0/16", ETR)], { proxyReply: false });
  system.register([record("10.1.1.0/24", OTHER_ETR)], {}, system.world.station(OTHER_ETR));
  assert.deepEqual(answer(system, "10.1.0.1"), [`10.1.1.0/24 ${OTHER_ETR}`, `10.1.0.0/16 ${ETR}`]);
});

Deno.test("the registry keeps its bound", () => {
  const system = new MappingSystem({ max_registrations: 2 });
  assert.equal(
    system.register(range(3, (index) => record(`${nth(index)}/24`, ETR))).records.length,
    2,
  );
  assert.match([...registrationRows(system.server.agent)][0].reason, /no room/);
});
