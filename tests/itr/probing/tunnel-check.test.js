/** Locators that answer RLOC-probes, while the packets for them are lost on the way. */

import assert from "node:assert/strict";
import { crc32 } from "node:zlib";
import { problemsOf } from "../../../src/control/problems.ts";
import { encodeMapReply } from "../../../src/wire/map-reply.ts";
import { decodeMapRequest, encodeMapRequest } from "../../../src/wire/map-request.ts";
import { DATA_PORT, MessageType } from "../../../src/wire/types.ts";
import { A, Domain, ETR, flat, STRANGER } from "../../support/domain.js";
import { eid, hex, ip, isProbe, nth, range, record, typeOf } from "../../support/messages.js";
import { ModelEtr } from "../../support/model-etr.js";

const MINUTE = 60_000;

/** The outer IPv4, UDP and LISP headers. */
const OVERHEAD = 36;

const OFF = { probing: { tunnels: false } };

const problemsAt = ({ status }) =>
  problemsOf({ ...status, roles: [], uptime: 100, restart_needed: [] })
    .map(({ check, severity, message }) => `${severity} ${check}: ${message}`);

const isQuestion = (each) =>
  each.port !== DATA_PORT && typeOf(each) === MessageType.mapRequest &&
  `${decodeMapRequest(each.bytes).eids}` === "0.0.0.59/32";

const router = ({ world }) => world.agent({ rloc: ETR, tun: {}, database: flat(1) });

/** A sidecar sends to `far` until `flows` is cleared. The path drops data packets above `mtu`. */
function tunnel({ far = router, seed = 1, ...config } = {}) {
  const domain = new Domain(flat(1), seed);
  const { world } = domain;
  const set = { domain, world, far: far(domain), mtu: Infinity, flows: true };
  set.near = domain.agent(A, { peers: false, ...config });
  world.taps.push(({ to, port, bytes }) =>
    `${to}` !== ETR || port !== DATA_PORT || bytes.length + OVERHEAD - 8 <= set.mtu
  );
  world.every(200, () => void (set.flows && domain.send(set.near, nth(0, 1))));
  return set;
}

for (const [when, sound] of [["from the start", 0], ["later", MINUTE]]) {
  Deno.test(`a data port that is filtered ${when} is named at both ends, and clears`, () => {
    const set = tunnel();
    const { world, near, far } = set;
    world.run(sound);
    assert.deepEqual([problemsAt(near), problemsAt(far)], [[], []]);
    set.mtu = 0;
    const delivered = far.delivered.length;
    world.until(() => problemsAt(near).length > 0 && problemsAt(far).length > 0, 15_000);
    for (const _ of range(300)) {
      world.run(1000);
      assert.deepEqual([problemsAt(near), problemsAt(far)], [
        [`error tunnel: ${ETR} answers on its control port, but no packet reaches its data port`],
        [`warning tunnel: ${A} reaches the control port here, but not the data port`],
      ]);
    }
    assert.ok(far.delivered.length <= delivered + 1);
    set.mtu = Infinity;
    world.until(() => problemsAt(near).length + problemsAt(far).length === 0, 7000);
  });
}

Deno.test("a path that drops large packets silently is measured to the byte", () => {
  const set = tunnel();
  for (const mtu of [1499, 1400, 1401, 1280, 576, 1492]) {
    set.mtu = mtu;
    set.world.run(15_000);
    assert.deepEqual(set.near.status.tunnel_faults, [{ address: ETR, mtu }]);
    assert.match(problemsAt(set.near).join(), new RegExp(`^warning tunnel: .* ${mtu} bytes`));
    assert.deepEqual(problemsAt(set.far), []);
  }
  set.mtu = 1500;
  set.world.run(7000);
  assert.deepEqual(problemsAt(set.near), []);
});

Deno.test("the far end of a narrow path never blames its data port", () => {
  for (const mtu of [1499, 1400, 600]) {
    const set = tunnel();
    set.mtu = mtu;
    for (const _ of range(300)) {
      set.world.run(100);
      assert.deepEqual(set.far.status.unheard_senders, []);
    }
  }
});

Deno.test("an agent that is the Proxy-ETR is checked too", () => {
  const far = ({ world }) => world.agent({ rloc: ETR, tun: {}, xtr: { addresses: [A] } });
  const set = tunnel({ far, proxy_etrs: [ETR] });
  [set.flows, set.mtu] = [false, 0];
  set.world.every(200, () => set.domain.send(set.near, "172.16.0.1"));
  set.world.run(15_000);
  assert.deepEqual(set.near.status.tunnel_faults, [{ address: ETR, mtu: 0 }]);
});

Deno.test("a fault stays through pauses and restarts, and an old one is not believed", () => {
  const set = tunnel();
  const { world, near, domain } = set;
  const holds = (time, count) => {
    for (const _ of range(time / 100)) {
      world.run(100);
      assert.equal(near.status.tunnel_faults.length, count);
    }
  };
  set.mtu = 0;
  world.run(15_000);
  for (const planned of [true, false]) {
    near.succeed({ planned });
    holds(10_000, 1);
  }
  set.flows = false;
  for (const _ of range(5)) {
    domain.send(near, nth(0, 1));
    holds(25_000, 1);
  }
  world.run(MINUTE);
  [set.flows, set.mtu] = [true, Infinity];
  holds(15_000, 0);
});

Deno.test("a tun.mtu that fits such a path is no problem", () => {
  const set = tunnel({ tun: { mtu: 1400 - OVERHEAD } });
  set.mtu = 1400;
  set.world.run(MINUTE);
  assert.deepEqual(set.near.status.tunnel_faults, []);
});

for (const loss of [0.03, 0.25]) {
  Deno.test(`a loss of ${loss} raises no alarm in an hour, and probes reach no host`, () => {
    const { world, near, far } = tunnel();
    world.loss = loss;
    for (const _ of range(3600)) {
      world.run(1000);
      assert.deepEqual([near.status.tunnel_faults, far.status.unheard_senders], [[], []]);
    }
    assert.equal(
      far.counters.delivered,
      far.delivered.filter(({ length }) => length === 32).length,
    );
    assert.deepEqual([far.drops.untrusted_source, near.drops.unknown_nonce], [0, 0]);
  });
}

Deno.test("a router that dies or restarts is not taken for a filter", () => {
  for (const seed of range(20)) {
    const { world, near, far } = tunnel({ seed });
    const watch = (time) => {
      for (const _ of range(time / 100)) {
        world.run(100);
        assert.deepEqual([near.status.tunnel_faults, far.status.unheard_senders], [[], []]);
      }
    };
    watch(10_000);
    far.kill();
    watch(500 * (seed + 1));
    far.start();
    watch(20_000);
  }
});

Deno.test("another make of router gets only RLOC-probes for its own prefixes", () => {
  // It claims echo-nonces, and answers for any EID.
  const other = ({ etr }) => {
    etr.onMessage = ({ bytes, from }) => {
      const { nonce, eids } = decodeMapRequest(bytes);
      const records = [record(eids[0], ETR)];
      etr.send(from, encodeMapReply({ nonce, records, probe: true, echoNonce: true }));
    };
    return etr;
  };
  const { world, near, far } = tunnel({ far: other });
  world.run(15 * MINUTE);
  const probed = new Set(far.messages.map(({ bytes }) => `${decodeMapRequest(bytes).eids}`));
  assert.deepEqual([...probed], [`${nth(0)}/24`]);
  assert.ok(far.packets.every(({ bytes }) => bytes[0] === 0));
  assert.deepEqual(problemsAt(near), []);
});

Deno.test("a router of another make that replaces an agent is no longer checked", () => {
  const set = tunnel();
  const { world, near, far } = set;
  set.mtu = 1400;
  world.run(MINUTE);
  assert.equal(problemsAt(near).length, 1);
  far.kill();
  const other = new ModelEtr(world, ETR, { database: [record(`${nth(0)}/24`, ETR)] });
  const checks = world.record((each) =>
    isQuestion(each) || each.port === DATA_PORT && isProbe(each)
  );
  world.run(15 * MINUTE);
  assert.deepEqual([checks, problemsAt(near)], [[], []]);
  assert.ok(other.delivered.length > 4000);
});

Deno.test("only an agent's RLOC-probe draws the bit by which agents know each other", () => {
  const domain = new Domain();
  const { world, stranger } = domain;
  const far = router(domain);
  // The last 16 bits of the second are the first 16 of the CRC-32 of the bytes before.
  for (
    const nonce of [
      0x0123456789abcdefn,
      0x0123456789ab0000n | BigInt(crc32(hex("0123456789ab")) >>> 16),
    ]
  ) {
    const request = { nonce, itrRlocs: [ip(STRANGER)], eids: [eid(nth(0, 1))], probe: true };
    stranger.send(far, encodeMapRequest(request));
  }
  world.run(10);
  assert.deepEqual(stranger.messages.map(({ bytes }) => bytes.subarray(0, 4).toHex()), [
    "28000001",
    "28800001",
  ]);
});

Deno.test("the check ends with the traffic, and with probing.tunnels = false", () => {
  for (const end of [(set) => set.flows = false, ({ near }) => near.reload(OFF)]) {
    const set = tunnel();
    set.mtu = 0;
    set.world.run(MINUTE);
    assert.equal(problemsAt(set.near).length, 1);
    end(set);
    set.world.run(MINUTE);
    const questions = set.world.record(isQuestion);
    set.world.run(MINUTE);
    assert.deepEqual([questions, problemsAt(set.near), problemsAt(set.far)], [[], [], []]);
  }
});

Deno.test("the question and the probe have these bytes, and no answer is larger", () => {
  const domain = new Domain();
  const { world, stranger } = domain;
  const far = router(domain);
  const eids = [eid("0.0.0.59/32")];
  stranger.send(far, encodeMapRequest({ nonce: 7n, itrRlocs: [ip(STRANGER)], eids, probe: true }));
  const probe = (length, rest) => hex(`80 123456 00000000  4500 ${length} 0000 0000 403b ${rest}`);
  stranger.tunnel(far, probe("0018", "7aac 00000000 00000000 00000000"));
  // A peer's probe acknowledges packets, so only a peer gets an answer to that.
  stranger.tunnel(far, probe("0014", "7ab0 00000000 00000000"));
  world.run(10);
  assert.deepEqual(
    stranger.messages.filter((each) => typeOf(each) === MessageType.mapReply)
      .map(({ bytes }) => bytes.toHex()),
    ["2c000000" + "0000000000000007", "28000000" + "0000000000123456"],
  );

  const probes = tunnel();
  const sent = probes.world.record(({ port, bytes }) => port === DATA_PORT && bytes[0] === 0x80);
  probes.world.run(MINUTE);
  assert.ok(sent.length >= 12 && sent.length <= 16, `${sent.length} probes in a minute`);
  assert.equal(
    sent[0].bytes.subarray(4).toHex(),
    "00000000" + "450005b800000000403b750c" + "00".repeat(1464 - 12),
  );
});
