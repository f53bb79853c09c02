/** With replay_protection, an old Map-Register is refused however and whenever it comes again. */

import assert from "node:assert/strict";
import { registrationRows } from "../../src/control/queries.ts";
import { Key } from "../../src/wire/auth.ts";
import { concat } from "../../src/wire/bytes.ts";
import { encodeMapRegister, IDENTITY_SIZE } from "../../src/wire/map-register.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { ETR, OTHER_ETR, XTR } from "../support/domain.js";
import { entry, hex, range, record } from "../support/messages.js";
import { MappingSystem, mapRegister, SessionProbe, SITE } from "../support/registration.js";

const [PREFIX, HOST] = ["10.1.0.0/24", "10.1.0.1"];
const PROTECTED = { ...SITE, replay_protection: true };
const OPEN = { name: "open", key: "other key", prefixes: ["172.16.0.0/12"] };
const KEY = new Key(SITE.key);
const identity = (byte) => ({ xtrId: new Uint8Array(16).fill(byte), siteId: 9n });

function protectedSystem() {
  const system = new MappingSystem({ sites: [PROTECTED, OPEN] });
  system.server.kill().reload({ state_dir: "state" });
  system.server.start();
  return system;
}

const answer = (system) => `${system.ask(system.server, HOST)[0].records[0].locators.addresses()}`;

/** As RFC 9301 has it: the MAC ends before the xTR-ID. */
function signedWithoutId(records, fields) {
  const bytes = encodeMapRegister({ auth: KEY.blank(), records, ...fields });
  return concat(KEY.sign(bytes.slice(0, -IDENTITY_SIZE)), bytes.subarray(-IDENTITY_SIZE));
}

const ETRS = {
  "no xTR-ID": (records, nonce) => mapRegister(records, { nonce }),
  "an xTR-ID": (records, nonce) => mapRegister(records, { nonce, identity: identity(1) }),
  "an xTR-ID outside the MAC": (records, nonce) =>
    signedWithoutId(records, { nonce, identity: identity(1) }),
};

const WAYS = {
  "from its own address": ({ etr, server }, old) => etr.send(server, old),
  "from another address": ({ stranger, server }, old) => stranger.send(server, old),
  "with other last bytes": ({ stranger, server }, old) => {
    stranger.send(server, old.slice().fill(7, -IDENTITY_SIZE, -8));
    stranger.send(server, concat(old, new Uint8Array(IDENTITY_SIZE)));
  },
  "in the session of another site": (system, old) => {
    const [key, { stranger, server, world }] = [new Key(OPEN.key), system];
    system.register([record(OPEN.prefixes[0], XTR)], { key, reliable: true }, stranger);
    const session = new SessionProbe(stranger.connect(server));
    world.run(200);
    assert.equal(session.say({ kind: "registration", mapRegister: old }).at(-1).kind, "rejection");
  },
  "in the session of another ETR of the site": (system, old) => {
    const session = system.session(record("10.2.0.0/24", XTR), system.stranger);
    assert.equal(session.say({ kind: "registration", mapRegister: old }).at(-1).kind, "rejection");
  },
};

const TIMES = {
  "at once": () => {},
  "after a crash": (server) => server.succeed(),
  "after a stop": (server) => server.stop().start(),
  "after the site was renamed": (server) =>
    server.reload({ server: { sites: [{ ...PROTECTED, name: "renamed" }, OPEN] } }),
  "after its registrations have timed out": ({ world }) => world.run(10 * MINUTE),
};

for (const [when, wait] of Object.entries(TIMES)) {
  Deno.test(`an old Map-Register is refused ${when}`, () => {
    for (const [who, write] of Object.entries(ETRS)) {
      for (const [how, replay] of Object.entries(WAYS)) {
        const system = protectedSystem();
        const { etr, server, world } = system;
        const old = write([record(PREFIX, OTHER_ETR)], 5n);
        for (const bytes of [old, write([record(PREFIX, ETR)], 6n)]) etr.send(server, bytes);
        world.run(10);
        wait(server);
        world.run(100);
        const before = answer(system);
        replay(system, old);
        world.run(10);
        assert.equal(answer(system), before, `${who}, ${how}`);
        assert.ok(server.drops.replayed_register + server.drops.bad_auth > 0, `${who}, ${how}`);
        etr.send(server, write([record(PREFIX, XTR)], 7n));
        world.run(10);
        assert.equal(answer(system), XTR);
      }
    }
  });
}

Deno.test("the ETRs of one site count on their own, and a new key counts anew", () => {
  const system = protectedSystem();
  const twin = system.world.station(OTHER_ETR);
  assert.ok(system.register([record(PREFIX, ETR)], { nonce: 100n }));
  assert.ok(system.register([record(PREFIX, OTHER_ETR)], { nonce: 1n }, twin));
  const both = [record(PREFIX, [ETR, OTHER_ETR])];
  assert.ok(system.register(both, { nonce: 100n, identity: identity(1) }));
  assert.ok(system.register(both, { nonce: 1n, identity: identity(2) }, twin));
  system.reconfigure({}, { ...PROTECTED, key: "new" });
  assert.ok(system.register([record(PREFIX, ETR)], { nonce: 1n, key: new Key("new") }));
});

Deno.test("one Map-Register serves two sites that share a key", () => {
  const system = new MappingSystem({
    sites: [PROTECTED, { ...PROTECTED, ...OPEN, key: SITE.key }],
  });
  const records = [PREFIX, OPEN.prefixes[0]].map((each) => record(each, ETR));
  assert.equal(system.register(records).records.length, 2);
});

Deno.test("two routers that register the very same records both get their session", () => {
  const system = protectedSystem();
  const database = range(50, (index) => entry(`10.1.${index}.0/24`, XTR));
  for (const rloc of [ETR, OTHER_ETR]) system.realEtr([], {}, { rloc, database });
  for (const _ of range(2)) {
    system.world.run(5000);
    const rows = [...registrationRows(system.server.agent)];
    assert.deepEqual([rows.length, rows.every(({ transport }) => transport === "tcp")], [
      100,
      true,
    ]);
    system.server.stop().start();
  }
});

Deno.test("a session may repeat its ETR's last nonce, but not go back", () => {
  const session = protectedSystem().session(record(PREFIX, ETR));
  assert.deepEqual(
    [1n, 1n, 3n, 2n].map((nonce) => session.register(record(PREFIX, ETR), { nonce }).at(-1).kind),
    ["ack", "ack", "ack", "rejection"],
  );
});

Deno.test("a sender that has been forgotten for lack of room cannot be replayed", () => {
  const system = protectedSystem();
  const write = (index) => {
    const xtrId = hex(index.toString(16).padStart(32, "0"));
    const fields = { nonce: BigInt(index), identity: { xtrId, siteId: 0n }, wantNotify: false };
    return mapRegister([record(PREFIX, ETR, 0)], fields);
  };
  for (const index of range(17_000)) system.etr.send(system.server, write(index + 1));
  system.world.run(1000);
  assert.equal(system.server.drops.replayed_register, 0);
  system.stranger.send(system.server, write(1));
  system.world.run(10);
  assert.equal(system.server.drops.replayed_register, 1);
});

Deno.test("version-1 nonces open whole, and are written in the documented layout", () => {
  const fixture = Deno.readFileSync(new URL("../fixtures/register-nonces-v1.bin", import.meta.url));
  const system = protectedSystem();
  system.server.kill().disk = { "register-nonces.snapshot": fixture };
  system.server.start().save();
  const entries = (bytes) => bytes.subarray(20, -8).toHex();
  assert.equal(entries(system.server.disk["register-nonces.snapshot"]), entries(fixture));
  const sender = new TextEncoder().encode(ETR).toHex();
  assert.ok(entries(fixture).endsWith(`${KEY.fingerprint()}0a${sender}0000000000000005`));
  assert.deepEqual(
    [[5n, system.stranger], [5n, system.etr], [6n, system.etr]].map(([nonce, from]) =>
      Boolean(system.register([record(PREFIX, ETR)], { nonce }, from))
    ),
    [false, false, true],
  );
});
