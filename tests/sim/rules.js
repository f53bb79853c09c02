/** The rules that must hold at every moment of a simulation, whatever its faults. */

import { NONE } from "../../src/table/columns.ts";
import { isAmong } from "../../src/wire/address.ts";
import { DATA_HEADER, instanceAt } from "../../src/wire/data-header.ts";
import { destinationOffset, familyAt } from "../../src/wire/ip.ts";
import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { MINUTE } from "../../src/wire/record.ts";
import { DATA_PORT, DEFAULT_BULK_TYPE, MessageType } from "../../src/wire/types.ts";
import { idOf, isProbe, typeOf } from "../support/messages.js";
import { INTRUDER_PACKET } from "./intruder.js";

export class Violation extends Error {
  constructor(rule, message) {
    super(`${rule}: ${message}`);
    this.rule = rule;
  }
}

/** A record's TTL does not count its time in transit, which a stalled connection stretches. */
const TRANSIT = 15_000;

export function watch({ world, truth, agents, xtr, proxyEtr, outsiders }, tally) {
  const fail = (rule, message) => {
    throw new Violation(rule, `${message} at ${(world.now / 1000).toFixed(3)} s`);
  };
  const agentKeys = new Set(agents.map(({ address }) => address.key));
  /** By packet number: the agent that the xTR gave it to. */
  const entry = new Map();

  function checkPacket(datagram) {
    const { from, to, bytes } = datagram;
    if (idOf(datagram) === INTRUDER_PACKET) fail("trust", `${from} forwards a stranger's packet`);
    if (isAmong(outsiders, to)) fail("trust", `${from} sends a packet to ${to}`);
    if (agentKeys.has(to.key)) {
      tally.redirected++;
      if (entry.get(idOf(datagram)) !== from.key) {
        fail("redirect", `${from} redirects a redirected packet`);
      }
      return;
    }
    const family = familyAt(bytes, DATA_HEADER);
    const destination = new Prefix(0, family, 0)
      .load(instanceAt(bytes, 0), family, bytes, destinationOffset(bytes, DATA_HEADER));
    const version = truth.versions.get(to.key);
    const wrong = to.equals(proxyEtr)
      // A packet without any mapping may go there as its last chance.
      ? agents.find(({ address }) => address.equals(from)).agent.cache.peek(destination) !== NONE &&
        truth.present.some(({ prefix, since }) => since === 0 && prefix.covers(destination))
      : !version?.prefix.covers(destination) ||
        truth.moreSpecifics(version).some((each) => each.covers(destination));
    if (wrong) {
      fail("overlap", `${from} sends ${destination} to ${to}, the locator of ${version?.prefix}`);
    }
    tally.forwarded++;
  }

  function checkReply({ from, to, bytes }) {
    if (isAmong(outsiders, to)) fail("trust", `${from} tells ${to} a mapping`);
    const { records } = decodeMapReply(bytes);
    for (const { eid, locators } of records) {
      const version = truth.versions.get(locators.addresses()[0]?.key);
      const missing = version && truth.moreSpecifics(version)
        .find((inner) => eid.covers(inner) && !records.some((each) => each.eid.equals(inner)));
      if (missing) fail("overlap", `${from} tells ${to} ${eid} without ${missing}`);
    }
    tally.answered++;
  }

  world.taps.push((datagram) => {
    const { from, to, port } = datagram;
    if (from === xtr.address && port === DATA_PORT) entry.set(idOf(datagram), to.key);
    if (!agentKeys.has(from.key)) return;
    if (port === DATA_PORT && isProbe(datagram) && agentKeys.has(to.key)) {
      return;
    }
    if (port === DATA_PORT) checkPacket(datagram);
    else if (typeOf(datagram) === MessageType.mapReply) checkReply(datagram);
  });

  world.onStreamBytes = ({ local, remote }, bytes) => {
    const hasRecords = typeOf({ bytes }) === DEFAULT_BULK_TYPE && bytes[1] > 0;
    if (hasRecords && agentKeys.has(local.key) && isAmong(outsiders, remote)) {
      fail("trust", `${local} lets ${remote} copy its cache`);
    }
  };

  world.every(1000, () => {
    for (const { agent: { cache }, address } of agents) {
      for (const slot of cache.table.slots()) {
        const version = truth.versions.get(
          cache.recordWithTtl(slot, 0).locators.addresses()[0]?.key,
        );
        const excess = version &&
          cache.expiryOf(slot) - version.servedAt - version.minutes * MINUTE;
        if (excess > TRANSIT) {
          fail("lifetime", `${address} holds ${version.prefix} ${excess} ms too long`);
        }
      }
    }
  });
}

/** Notes when `server`, just started, gives each record out. */
export function watchServer({ world, truth }, server) {
  const { registry } = server.agent.server;
  const recordAt = registry.recordAt.bind(registry);
  registry.recordAt = (slot) => {
    const record = recordAt(slot);
    const version = truth.versions.get(record.locators.addresses()[0]?.key);
    if (version) version.servedAt = world.now;
    return record;
  };
}
