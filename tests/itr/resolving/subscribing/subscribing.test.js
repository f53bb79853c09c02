/** RFC 9437 at the agent. The ETRs here send no SMR, so only a publication tells of a change. */

import assert from "node:assert/strict";
import { problemsOf } from "../../../../src/control/problems.ts";
import { Key } from "../../../../src/wire/auth.ts";
import { decodeEcm } from "../../../../src/wire/ecm.ts";
import { decodeMapNotify, encodeMapNotify } from "../../../../src/wire/map-register.ts";
import { encodeMapReply } from "../../../../src/wire/map-reply.ts";
import { isCanary } from "../../../../src/wire/pubsub.ts";
import { Action } from "../../../../src/wire/record.ts";
import { MessageType } from "../../../../src/wire/types.ts";
import { A, Domain, ETR, flat, OTHER_ETR, SERVER, XTR } from "../../../support/domain.js";
import { Fabric, hosts, standings, subnets } from "../../../support/fabric.js";
import { entry, nth, range, record, summary, typeOf } from "../../../support/messages.js";
import { PUBLISHES, signed, subscribes } from "../../../support/pubsub.js";

const FIRST = "10.0.0.0/24";
const UNSIGNED = { keyId: 0, algorithm: 0, mac: new Uint8Array() };
const cached = ({ agent: { cache } }) =>
  Array.from(cache.table.slots(), (slot) => summary(cache.recordWithTtl(slot, 0)));
const linkOf = ({ status }) => status.resolvers[0].subscriptions;

function subscribed({ server = PUBLISHES, resolver, count = 1, ...config } = {}) {
  const domain = new Domain(null);
  domain.server = domain.world.agent({
    rloc: SERVER,
    server: { ...server, mappings: flat(count) },
  });
  const a = domain.agent(A, { ...subscribes(resolver), state_dir: "state", ...config });
  domain.world.run(100);
  domain.warm(a, count);
  const change = (mappings, wait = 50) => {
    domain.server.reload({ server: { ...domain.server.config.server, mappings } });
    domain.world.run(wait);
  };
  return { domain, a, change };
}

/** The agent's Map-Requests for mappings, from now on. */
function requestsOf(domain) {
  const requests = domain.requestsTo(SERVER);
  return () =>
    requests.filter(({ eids }) => !isCanary(eids[0])).map(({ eids, at }) => `${eids} at ${at}`);
}

Deno.test("two requests that draw the same nonce both subscribe", () => {
  const { domain, a, change } = subscribed();
  change(flat(3));
  const { host } = a.agent;
  const random = host.random;
  let draws = 0;
  host.random = () => draws++ < 2 ? 7 : random.call(host);
  for (const index of [1, 2]) domain.send(a, nth(index, 1));
  domain.world.run(100);
  assert.equal(domain.server.agent.server.publisher.subscriptions.size, 3);
});

Deno.test("a subscribed mapping stays confirmed through its changes, with no further request", () => {
  const { domain, a, change } = subscribed();
  const requests = requestsOf(domain);
  const toXtr = domain.world.record((each) =>
    `${each.to}` === XTR && typeOf(each) === MessageType.mapRequest
  );
  domain.world.run(600_000);
  domain.ask(a, "10.0.0.1");
  change([entry(FIRST, OTHER_ETR)]);
  assert.deepEqual([cached(a), toXtr.length], [[`${FIRST} ${OTHER_ETR}`], 1]);
  change([entry(FIRST, OTHER_ETR), entry("10.0.0.9/32", ETR)]);
  assert.deepEqual(standings(a), { "10.0.0.9/32": "confirmed", [FIRST]: "confirmed" });
  assert.deepEqual([requests(), linkOf(a).state], [[], "active"]);
});

Deno.test("what an ETR withdraws goes at once, and what only lapses is asked for", () => {
  const fabric = new Fabric(PUBLISHES);
  const [router] = [ETR, OTHER_ETR].map((rloc, index) => fabric.router(rloc, [subnets(2)[index]]));
  const a = fabric.sidecar(A, subscribes());
  fabric.world.run(100);
  for (const host of hosts(2)) fabric.answer(a, host);
  router.holds([]);
  fabric.world.run(20);
  assert.deepEqual(cached(a), [`10.1.1.0/24 ${OTHER_ETR}`]);
  const sites = [{ name: "site", key: "site", prefixes: ["10.9.0.0/16"] }];
  fabric.server.reload({ server: { ...PUBLISHES, sites } });
  assert.deepEqual(fabric.traffic(a, "10.1.1.1", 10_000), { [OTHER_ETR]: 50 });
  assert.equal(standings(a)["10.1.1.0/24"], "unconfirmed");
});

const EVENTS = {
  "the Map-Server restarts at once": ({ domain }) => domain.server.kill().start(),
  "the Map-Server restarts twice": ({ domain }) => {
    domain.server.kill().start();
    domain.world.run(2300);
    domain.server.kill().start();
  },
  "the Map-Server is away for a minute": ({ domain }) => {
    domain.server.kill();
    domain.world.run(60_000);
    domain.server.start();
  },
  "the Map-Server hands over": ({ domain }) => domain.server.succeed({ planned: true }),
  "the agent restarts": ({ a }) => a.stop().start(),
  "the agent crashes under a supervisor": ({ a }) => a.succeed(),
  "the agent hands over": ({ a }) => a.succeed({ planned: true }),
  "both restart": ({ a, domain }) => [a.stop().start(), domain.server.kill().start()],
  "the key changes at both ends": ({ a, domain: { server } }) => {
    const subscribers = [{ ...PUBLISHES.subscribers[0], key: "new" }];
    server.reload({ server: { ...server.config.server, subscribers } });
    a.reload(subscribes({ key: "new" }));
  },
};

for (const [name, event] of Object.entries(EVENTS)) {
  Deno.test(`what the xTR holds is subscribed to after ${name}`, () => {
    const cast = subscribed({ count: 50 });
    const { domain, a, change } = cast;
    domain.world.run(5000);
    event(cast);
    domain.world.run(5000);
    const requests = requestsOf(domain);
    change(range(50, (index) => entry(`${nth(index)}/24`, OTHER_ETR)));
    assert.deepEqual(cached(a), range(50, (index) => `${nth(index)}/24 ${OTHER_ETR}`));
    assert.deepEqual([requests(), linkOf(a).count, domain.server.status.server.subscriptions], [
      [],
      50,
      50,
    ]);
    assert.deepEqual([a.drops.replayed_subscription, domain.server.drops.replayed_subscription], [
      0,
      0,
    ]);
  });
}

Deno.test("a mapping whose subscription has broken is unconfirmed, and a hand-over breaks none", () => {
  const { domain, a } = subscribed();
  const requests = requestsOf(domain);
  a.succeed({ planned: true });
  domain.world.run(10_000);
  assert.deepEqual([standings(a), requests()], [{ [FIRST]: "confirmed" }, []]);
  domain.server.kill();
  domain.world.run(5100);
  assert.deepEqual([standings(a), linkOf(a).state], [{ [FIRST]: "unconfirmed" }, "silent"]);
});

Deno.test("a publication for an earlier process, of which nothing is known, is passed to the xTR", () => {
  const { domain, a, change } = subscribed({ state_dir: undefined });
  a.kill().start();
  domain.world.run(3000);
  domain.xtr.messages.length = 0;
  change([entry(FIRST, OTHER_ETR)]);
  assert.deepEqual(domain.xtr.messages.map(typeOf), [MessageType.mapRequest]);
});

Deno.test("a lost packet now and then breaks no subscription", () => {
  const { domain, a } = subscribed();
  let count = 0;
  const send = domain.world.send.bind(domain.world);
  domain.world.send = (...datagram) => ++count % 23 === 0 || send(...datagram);
  domain.world.run(600_000);
  assert.deepEqual(a.logged("subscription_problem"), []);
});

for (
  const [state, options, remedy] of [
    ["declined", { server: {} }, /server\.subscribers/],
    ["wrong key", { resolver: { key: "typo" } }, /compare key/],
  ]
) {
  Deno.test(`with the state "${state}" requests are answered at once, doctor says why, and a remedy takes`, () => {
    const { domain, a, change } = subscribed({ ...options, count: 2 });
    change(flat(3));
    assert.equal(domain.ask(a, nth(2, 1), {}, { wait: 10 }).length, 1);
    assert.deepEqual([linkOf(a).state, linkOf(a).count], [state, 0]);
    const problem = problemsOf(a.status).find(({ code }) => code === "subscription_failed");
    assert.match(problem.remedy, remedy);
    const key = options.resolver?.key ?? "pubsub";
    domain.server.reload({ server: { mappings: flat(3), subscribers: [{ addresses: [A], key }] } });
    domain.world.run(11_000);
    assert.deepEqual(linkOf(a), { state: "active", count: 3, problem: null });
  });
}

Deno.test("beyond a limit at either end, requests are plain and the rest stays subscribed", () => {
  for (
    const options of [{ limits: { subscriptions: 3 } }, {
      server: { ...PUBLISHES, max_subscriptions: 3 },
    }]
  ) {
    const { domain, a } = subscribed({ count: 3, ...options });
    domain.ask(a, "172.16.0.1");
    domain.world.run(10_000);
    assert.deepEqual([linkOf(a).state, linkOf(a).count, cached(a).length], ["active", 3, 4]);
  }
});

Deno.test("a forged, unsigned or replayed publication changes nothing", () => {
  const { domain, a, change } = subscribed();
  const sent = domain.world.record((each) =>
    typeOf(each) === MessageType.mapNotify && !isCanary(decodeMapNotify(each.bytes).records[0].eid)
  );
  change([entry(FIRST, OTHER_ETR)]);
  change(flat(1));
  const [first, last] = sent.splice(0);
  const fields = {
    nonce: decodeMapNotify(last.bytes).nonce + 1n,
    records: [record(FIRST, "192.0.2.66")],
  };
  const messages = [
    first.bytes,
    signed(fields, new Key("other")),
    encodeMapNotify({ ...fields, auth: UNSIGNED }),
  ];
  for (const message of [...messages, signed({ ...fields, nonce: 5n })]) {
    domain.stranger.send(a, message);
    domain.world.run(5);
    assert.deepEqual(cached(a), [`${FIRST} ${ETR}`]);
  }
  assert.deepEqual([a.drops.replayed_subscription, a.drops.bad_auth, a.drops.unknown_nonce], [
    1,
    2,
    1,
  ]);
});

Deno.test("a subscription that the Map-Server cancels is made again", () => {
  const { domain, a, change } = subscribed();
  const send = domain.world.send.bind(domain.world);
  domain.world.send = (...datagram) => {
    const bytes = datagram.at(-1);
    const lost = bytes[0] >>> 4 === MessageType.mapNotifyAck &&
      domain.server.counters.subscriptions_cancelled === 0 &&
      !isCanary(decodeMapNotify(bytes).records[0].eid);
    if (!lost) send(...datagram);
  };
  change([entry(FIRST, OTHER_ETR)], 60_000);
  change(flat(1));
  assert.deepEqual([domain.server.counters.subscriptions_cancelled, cached(a)], [1, [
    `${FIRST} ${ETR}`,
  ]]);
});

/** A resolver that answers plain requests with `truth`, and subscriptions with what `answer` makes. */
function scripted(answer) {
  const domain = new Domain(null);
  const truth = [record(FIRST, ETR)];
  const station = domain.world.station(SERVER);
  station.onMessage = (datagram) => {
    if (typeOf(datagram) !== MessageType.ecm) return;
    const { request: { nonce, notify, eids } } = decodeEcm(datagram.bytes);
    const message = notify ? answer(nonce, eids[0]) : encodeMapReply({ nonce, records: truth });
    if (message) station.send(datagram.from, message);
  };
  const a = domain.agent(A, subscribes());
  domain.world.run(5000);
  assert.deepEqual(domain.ask(a, "10.0.0.1", {}, { wait: 10 })[0].records.map(summary), [
    `${FIRST} ${ETR}`,
  ]);
  return { domain, a, truth, station };
}

Deno.test("a resolver that refuses subscriptions or drops them is asked plainly, without delay", () => {
  for (const action of ["drop-policy-denied", "drop-auth-failure"]) {
    const { a } = scripted((nonce, eid) =>
      encodeMapReply({ nonce, records: [record(eid, [], 15, Action[action])] })
    );
    assert.equal(linkOf(a).state, "declined");
  }
  assert.equal(linkOf(scripted(() => undefined).a).state, "silent");
});

Deno.test("an unsigned publisher is never believed, but makes the agent ask", () => {
  const lie = (nonce, eid) =>
    encodeMapNotify({ nonce, auth: UNSIGNED, records: [record(eid, "192.0.2.66")] });
  const { domain, a, truth, station } = scripted(lie);
  truth[0] = record(FIRST, OTHER_ETR);
  station.send(a, lie(1n, "10.0.0.1/32"));
  domain.world.run(1200);
  assert.deepEqual([linkOf(a).state, cached(a)], ["unsigned", [`${FIRST} ${OTHER_ETR}`]]);
});

Deno.test("subscriptions end with their mappings", () => {
  const { domain, a } = subscribed({ count: 0 });
  domain.ask(a, "10.0.0.1");
  assert.equal(linkOf(a).count, 1);
  domain.world.run(35 * 60_000);
  assert.deepEqual([linkOf(a).count, domain.server.status.server.subscriptions], [0, 0]);
});
