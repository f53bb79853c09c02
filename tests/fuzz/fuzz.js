/**
 * Feeds mutated input to every parser, and on into running agents. Half of the inputs get their
 * MAC, frame length, transaction ID or checksum mended, so that they reach the code behind those checks.
 */

import { crc32 } from "node:zlib";
import { parseDuration, parseHost } from "../../src/config/fields.ts";
import { fromMemory, now } from "../../src/config/files.ts";
import { parsingConfig } from "../../src/config/parsing.ts";
import { settingsOf } from "../../src/config/settings.ts";
import { ConfigError } from "../../src/config/errors.ts";
import { cacheRows, peerRows } from "../../src/control/itr-queries.ts";
import { memberRows, registrationRows } from "../../src/control/queries.ts";
import { Arena } from "../../src/io/linux/arena.ts";
import { Coalescer } from "../../src/io/linux/tun/coalescer.ts";
import { segment } from "../../src/io/linux/tun/segmenter.ts";
import { openFile } from "../../src/table/state-file.ts";
import { putInt32, putUint16 } from "../../src/wire/address.ts";
import { Key } from "../../src/wire/auth.ts";
import { WireError } from "../../src/wire/bytes.ts";
import { decodeFilter } from "../../src/wire/filter.ts";
import { packetLength } from "../../src/wire/ip.ts";
import { parsePrefix, TextError, toHex } from "../../src/wire/text.ts";
import { CONTROL_PORT, DATA_PORT } from "../../src/wire/types.ts";
import { withCheapMacs } from "../sim/scenario.js";
import { B, SERVER, XTR } from "../support/domain.js";
import { ip } from "../support/messages.js";
import { Random } from "../support/random.js";
import { SITE } from "../support/registration.js";
import { buildDomain } from "./corpus.js";
import { mutate } from "./mutate.js";

const TYPED_ERRORS = [WireError, TextError, ConfigError];
/** Inputs for one domain, so that what earlier ones broke in it does not hide later faults. */
const ROUND = 2000;
const SHARES = {
  control: 30,
  data: 12,
  bulk: 15,
  reliable: 20,
  answers: 5,
  snapshot: 5,
  text: 10,
  config: 1,
  frame: 7,
};
const KINDS = Object.entries(SHARES).flatMap(([kind, share]) => Array(share).fill(kind));
const [siteKey, peerKey] = [new Key(SITE.key), new Key("peer key")];
const senders = [XTR, B, SERVER].map(ip);
const arena = new Arena();
const frameAt = arena.claim(70_000);
const coalescer = Object.assign(new Coalescer(arena, () => {}), { joinsTcp: true, joinsUdp: true });

function resign(bytes) {
  if (bytes.length < 48 || bytes[15] !== 32) return;
  (bytes[0] >>> 4 === 13 ? peerKey : siteKey).sign(bytes.fill(0, 16, 48));
}

function feeders({ system: { world, xtr, server }, machines }, random) {
  /** By connection: the ID of a bulk transaction that is open, or was. */
  const lastIds = new Map();
  world.onStreamBytes = ({ other }, bytes) => lastIds.set(other, bytes.subarray(4, 8));
  /** Speaks in a live connection, as one of its ends. */
  const inject = (className, bytes, withId) => {
    const stream = random.pick(
      [...world.streams].filter(({ handler }) => className.test(handler?.constructor.name)),
    );
    if (withId && lastIds.has(stream) && bytes.length >= 8) bytes.set(lastIds.get(stream), 4);
    stream?.handler.data(bytes);
  };
  const receive = (port, bytes) =>
    random.pick(machines).receive({ from: random.pick(senders), fromPort: port, port, bytes });
  return {
    control(bytes, mend) {
      if (mend && [3, 4, 13].includes(bytes[0] >>> 4)) resign(bytes);
      receive(CONTROL_PORT, bytes);
    },
    data: (bytes) => receive(DATA_PORT, bytes),
    bulk(bytes, mend) {
      if (bytes[0] & 8) return inject(/BulkClient/, bytes, mend);
      const stream = xtr.connect(random.pick([server, machines.at(-1)]));
      stream.write(bytes);
      stream.close();
    },
    reliable(bytes, mend) {
      if ((mend || random.chance(0.9)) && bytes.length >= 12) {
        putUint16(bytes, 2, bytes.length);
        putInt32(bytes, bytes.length - 4, 0x9facade9);
      }
      if (mend && bytes[1] === 17) resign(bytes.subarray(8, -4));
      inject(/ReliableSession/, bytes);
    },
    answers(bytes, mend) {
      if (mend && bytes.length > 14) putInt32(bytes, 2, bytes.length - 14 - bytes[1]);
      const [stream] = machines.at(-1).agent.itr.sidecar.sharing.incoming.values();
      stream?.handler?.data(bytes);
      // Otherwise the next input would only go on with a frame that this one has left open.
      const handler = mend ? undefined : stream?.handler;
      if (handler) stream.abort();
      handler?.closed("connection reset");
    },
    snapshot(bytes, mend) {
      if (mend && bytes.length > 4) putInt32(bytes, bytes.length - 4, crc32(bytes.subarray(0, -4)));
      const files = machines.flatMap(({ agent }) => agent.files);
      const magic = new TextDecoder().decode(bytes.subarray(0, 8));
      const file = files.findLast(({ format }) => format.magic === magic) ?? files[0];
      Array.from(file.restore(openFile(file.format, bytes), random.pick([0, undefined])));
    },
    text(bytes) {
      decodeFilter(bytes);
      const text = new TextDecoder().decode(bytes);
      random.pick([parsePrefix, parsePrefix, parseHost, parseDuration])(text);
    },
    config: (bytes) => settingsOf("f", now(parsingConfig("f", fromMemory(() => bytes)))),
    frame(bytes) {
      arena.bytes.set(bytes, frameAt);
      segment(arena, frameAt, frameAt + bytes.length, (all, start, end) => {
        if (packetLength(all, start, end) > 0) {
          coalescer.add(all, start, packetLength(all, start, end));
        }
        machines[2].agent.itr.forwarder.fromSite(all, start, end);
      });
    },
  };
}

/** Throws at the first outcome that is neither a result nor a typed error. Returns the outcomes. */
export function fuzz(count, seed) {
  const random = new Random(seed);
  const outcomes = { inputs: 0, typedErrors: 0, drops: {} };
  while (outcomes.inputs < count) {
    withCheapMacs(() => round(Math.min(ROUND, count - outcomes.inputs), random, outcomes));
  }
  return outcomes;
}

function round(count, random, outcomes) {
  const domain = buildDomain();
  const feed = feeders(domain, random);
  for (let index = 0; index < count; index++, outcomes.inputs++) {
    const kind = random.pick(KINDS);
    const bytes = mutate(random, domain.samples[kind]);
    try {
      feed[kind](bytes, random.chance(0.5));
    } catch (cause) {
      // What comes from the network must be handled, and not merely thrown with the right type.
      const expected = ["snapshot", "text", "config"].includes(kind) &&
        TYPED_ERRORS.some((type) => cause instanceof type);
      if (!expected) {
        throw new Error(`${kind} input ${outcomes.inputs}: ${toHex(bytes)}`, { cause });
      }
      outcomes.typedErrors++;
    }
    domain.system.world.run(10);
  }
  for (const { agent, drops, status } of domain.machines) {
    JSON.stringify([
      status,
      ...[cacheRows, memberRows, peerRows, registrationRows].map((rows) => [...rows(agent)]),
    ]);
    for (const [reason, n] of Object.entries(drops)) {
      if (n > 0) outcomes.drops[reason] = (outcomes.drops[reason] ?? 0) + n;
    }
  }
}
