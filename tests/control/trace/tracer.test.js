import assert from "node:assert/strict";
import { lineOf } from "../../../src/cli/commands/trace/lines.ts";
import { startTrace } from "../../../src/control/trace/tracer.ts";
import { encodeBulk } from "../../../src/wire/map-bulk.ts";
import { decodeMapRegister } from "../../../src/wire/map-register.ts";
import { encodeSmrs } from "../../../src/wire/smr.ts";
import { toHex } from "../../../src/wire/text.ts";
import { A, B, Domain, ETR, flat, OTHER_ETR, SERVER, STRANGER, XTR } from "../../support/domain.js";
import { dataPacket, eid, entry, ip, range, typeOf, utf8 } from "../../support/messages.js";
import { Random } from "../../support/random.js";

const trace = ({ agent }, prefix) => startTrace(agent, prefix && [eid(prefix)]);
const linesOf = (reader) =>
  reader.take(Infinity).map((event) =>
    lineOf(event).slice(14).replace(/ nonce \w+/, "").replace(/ +/, " ")
  );
const has = (lines, pattern) =>
  assert.ok(lines.some((line) => pattern.test(line)), lines.join("\n"));

Deno.test("a miss is traced in its order, and nothing of another prefix or instance", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false });
  const [reader, server] = [trace(a, "10.0.1.0/24"), trace(domain.server, "10.0.1.7")];
  for (const to of ["10.0.1.7", "10.0.2.7", "[7]10.0.1.7"]) domain.send(a, to);
  domain.world.run(50);
  const [packet, record] = [
    "packet 198.51.100.1 > 10.0.1.7 udp 32 bytes",
    `10.0.1.0/24 ttl 1d ${ETR} (1/100)`,
  ];
  const lines = linesOf(reader).filter((line) => !line.includes("probe"));
  assert.deepEqual(lines, [
    `${packet} from ${XTR}: miss, held`,
    `sent Map-Request (ecm) to ${SERVER}: 10.0.1.7/32; reason: miss`,
    `received Map-Reply from ${SERVER}: ${record}`,
    `cache learned from map-reply ${SERVER}: ${record}`,
    `${packet} from ${XTR}: hit 10.0.1.0/24, encapsulated to ${ETR}`,
  ]);
  assert.deepEqual(linesOf(server), [
    `received Map-Request (ecm) from ${A}: 10.0.1.7/32`,
    `sent Map-Reply to ${A}: ${record}`,
  ]);
  domain.etr.send(a, encodeSmrs(ip(ETR), eid("10.0.1.0/24"), undefined, () => 1n)[0]);
  domain.world.run(50);
  a.agent.itr.clearCache();
  const later = linesOf(reader);
  for (const pattern of [/^received SMR/, /is now solicited/, /^cache emptied/]) {
    has(later, pattern);
  }
});

Deno.test("every drop of a packet is traced with its reason, and a redirect with its peer", () => {
  const domain = new Domain();
  const b = domain.warm(domain.agent(B), 2);
  const a = domain.agent(A, { bulk: { fetch: false }, limits: { hold_packets: 8 } });
  domain.world.until(() => a.peers[B] === "ready");
  const [reader, unrelated] = [trace(a), trace(a, "10.0.2.0/24")];
  domain.send(a, "10.0.0.1");
  domain.world.run(50);
  assert.deepEqual(linesOf(unrelated).filter((line) => line.includes("probe")), []);
  domain.send(a, "10.0.0.1", { size: 1470 });
  domain.send(a, "10.0.0.1", { ttl: 1 });
  domain.send(a, "224.0.0.1");
  domain.stranger.tunnel(a, dataPacket("10.0.0.1"));
  domain.stranger.tunnel(a, new Uint8Array(9));
  [b, domain.server].forEach((each) => each.kill());
  domain.world.run(5000);
  range(10, () => domain.send(a, "10.0.3.1"));
  domain.world.run(10_000);
  const events = reader.take(Infinity);
  assert.equal(events.find(({ action }) => action === "redirect").to, B);
  const reasons = new Set(events.flatMap(({ reason }) => reason ?? []));
  assert.deepEqual(reasons, new Set(Object.keys(a.drops).filter((why) => a.drops[why] > 0)));
  assert.ok(reasons.size >= 7, [...reasons].join());
});

Deno.test("a Map-Server traces registrations over UDP and TCP, without key or HMAC", () => {
  const domain = new Domain();
  const [prefix, key] = ["198.51.100.0/24", "a very secret key"];
  domain.server.reload({ server: { sites: [{ name: "site", key, prefixes: [prefix] }] } });
  const etr = (rloc, key) =>
    domain.world.agent({
      rloc,
      database: [entry(prefix, rloc)],
      map_servers: [{ address: SERVER, key }],
    });
  const registers = domain.world.record((each) => typeOf(each) === 3);
  const reader = trace(domain.server, prefix);
  etr(OTHER_ETR, "wrong");
  const good = etr(A, key);
  domain.world.run(2000);
  const late = trace(good, prefix);
  good.reload({ database: [entry(prefix, [A, B])] });
  domain.world.run(1000);
  const events = reader.take(Infinity);
  const lines = events.map(lineOf);
  has(lines, /received Map-Register .*from 192.0.2.21 .*dropped as bad_auth/);
  has(lines, /sent +Map-Notify to 192.0.2.11 /);
  has(lines, /received Map-Register .*over TCP/);
  has(lines, /registry now has 198.51.100.0\/24 .*192.0.2.12/);
  assert.ok(!lines.join().includes("withdrawn"));
  has(linesOf(late), /^received Registration-Ack from 192.0.2.1 over TCP/);
  const macs = registers.map(({ bytes }) => toHex(bytes.subarray(16, 24)));
  assert.ok(decodeMapRegister(registers[0].bytes).auth);
  for (const secret of [key, ...macs]) assert.ok(!JSON.stringify(events).includes(secret));
});

Deno.test("a followed stream is traced from its middle, and text from it is harmless", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false, resolvers: [{ address: SERVER }] });
  domain.world.run(1000);
  const [reader, server] = [trace(a, "10.0.1.0/24"), trace(domain.server)];
  const mappings = flat(4).map(({ eid }) => entry(eid, OTHER_ETR));
  domain.server.reload({ server: { mappings, bulk_allow: ["192.0.2.0/28"] } });
  const filters = [utf8("\x1b]0;owned\x07\u009b2J\n")];
  domain.stranger.connect(domain.server).write(encodeBulk(14, { reply: false, id: 1, filters }));
  domain.world.run(1000);
  has(linesOf(reader), /^received Map-Bulk-Reply .*over TCP: 10.0.1.0\/24 ttl 1d 192.0.2.21 \S+$/);
  const request = server.take(Infinity).find(({ address }) => address === STRANGER);
  assert.match(request.detail, /^[ -~]+owned[ -~]+$/);
});

Deno.test("what a flood or a stopped reader leaves out is counted, and messages still show", () => {
  const domain = new Domain();
  const a = domain.warm(domain.agent(A, { peers: false }));
  const [quick, stopped] = [trace(a, "10.0.0.0/16"), trace(a, "198.51.100.1")];
  const flood = () => range(2000, () => domain.send(a, "10.0.0.1"));
  flood();
  domain.ask(a, "10.0.0.1");
  has(linesOf(quick), /^sent Map-Reply to 192.0.2.10/);
  for (let second = 1; second < 10; second++) {
    flood();
    domain.world.run(1000);
  }
  const events = stopped.take(Infinity);
  assert.equal(events.length, 4097);
  assert.equal(events.at(-1).count, 20_000 - 4096);
  assert.equal(domain.etr.packets.length, 20_000);
});

Deno.test("eight may read, a stalled one makes way, and the last leaves no hook", () => {
  const domain = new Domain();
  const a = domain.agent(A, { peers: false });
  const { host, itr } = a.agent;
  const listeners = a.agent.cacheOwner.observers.size;
  const readers = range(8, () => trace(a));
  assert.throws(() => trace(a), /8 traces are running/);
  domain.world.run(3000);
  for (const reader of readers.toSpliced(5, 1)) reader.take(1);
  readers.push(trace(a));
  assert.deepEqual(readers.map(({ open }) => open), range(9, (index) => index !== 5));
  for (const reader of readers) reader.close();
  assert.deepEqual(
    [host.watcher, itr.forwarder.traffic.watcher, a.agent.cacheOwner.observers.size],
    [undefined, undefined, listeners],
  );
});

Deno.test("damaged messages are traced as printable lines, and fault nothing", () => {
  const domain = new Domain();
  const samples = domain.world.record(({ port }) => port === 4342);
  const a = domain.warm(domain.agent(A), 4);
  const [reader, random] = [trace(a), new Random(1)];
  const below = (limit) => Math.floor(random.fraction() * limit);
  const types = new Set();
  for (const { bytes } of range(5000, () => samples[below(samples.length)])) {
    const damaged = bytes.slice(0, bytes.length - below(2) * below(bytes.length + 1));
    for (let i = 0; i < 2; i++) damaged[below(damaged.length)] = below(256);
    domain.xtr.send(a, damaged);
    domain.world.run(5);
    for (const event of reader.take(Infinity)) {
      types.add(event.type);
      assert.match(lineOf(JSON.parse(JSON.stringify(event))), /^[ -~]+$/);
    }
  }
  assert.ok(types.has("malformed") && types.has("Map-Reply"));
});
