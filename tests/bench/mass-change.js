/**
 * With "KIND COUNT", changes COUNT mappings that an xTR holds through its sidecar, in virtual time. It
 * prints what that has cost the Map-Server, the sidecar and its peer together, once the xTR knows.
 */

import { cpuUsage, memoryUsage } from "node:process";
import { Address } from "../../src/wire/address.ts";
import { decodeMapReply } from "../../src/wire/map-reply.ts";
import { decodeMapRequest } from "../../src/wire/map-request.ts";
import { Prefix } from "../../src/wire/prefix.ts";
import { encodeSmrs } from "../../src/wire/smr.ts";
import { MessageType } from "../../src/wire/types.ts";
import { A, B, Domain, ETR, OTHER_ETR, SERVER } from "../support/domain.js";
import { ecm, entry, ip, range, typeOf } from "../support/messages.js";
import { subscribes } from "../support/pubsub.js";

/** The messages that the xTR, or the ETR, sends in a millisecond. */
const RATE = 10;
const ROOM = 1_000_000;

const [kind, count] = [Deno.args[0], Number(Deno.args[1])];
const block = (index, half) => new Prefix(0, 4, 28, 0x0a000000 + (index << 5) + (half << 4));
const hostIn = (index) => Prefix.of(Address.of(4, block(index, 0).w0 + 1));
const blocks = (half, locator) => range(count, (index) => entry(`${block(index, half)}`, locator));

/** The mappings before and after. The more-specifics have the covering one answered in parts. */
const [before, after] = kind === "covering"
  ? [[...blocks(1, OTHER_ETR), entry("10.0.0.0/8", ETR)], blocks(1, OTHER_ETR)]
  : [blocks(0, ETR), blocks(0, OTHER_ETR)];

const domain = new Domain(null);
const { world, xtr, etr } = domain;
const terms = {
  max_registrations: ROOM,
  subscribers: [{ addresses: ["192.0.2.0/27"], key: "pubsub", max_subscriptions: ROOM }],
};
const server = world.agent({ rloc: SERVER, server: { ...terms, mappings: before } });
const config = { cache: { max_entries: ROOM }, limits: { subscriptions: ROOM } };
const sidecar = domain.agent(A, { ...config, ...kind !== "smr" && subscribes() });
domain.agent(B, config);

/** The hosts that the xTR sends to the old ETR. */
const atOld = new Set();
xtr.onMessage = (datagram) => {
  xtr.messages.length = 0;
  if (typeOf(datagram) === MessageType.mapReply) {
    const { nonce, records } = decodeMapReply(datagram.bytes);
    const index = Number(nonce);
    const best = records.find(({ eid }) => eid.covers(hostIn(index)));
    if (`${best?.locators.addresses()}` === ETR) atOld.add(index);
    else if (best) atOld.delete(index);
  } else if (typeOf(datagram) === MessageType.mapRequest) {
    const { smr, eids: [eid] } = decodeMapRequest(datagram.bytes);
    if (smr) ask((eid.w0 & 0xffffff) >>> 5, { smrInvoked: true });
  }
};

function ask(index, fields) {
  xtr.send(sidecar, ecm(xtr, hostIn(index), { nonce: BigInt(index), ...fields }));
}

function paced(send) {
  let next = 0;
  world.every(1, () => {
    for (const end = Math.min(next + RATE, count); next < end; next++) send(next);
    return next < count;
  });
}

world.run(2000);
paced(ask);
world.until(() => atOld.size === count, 600_000, 100);
world.run(10_000);
server.reload({ server: { ...terms, mappings: after } });
if (kind === "smr") {
  world.run(1000);
  paced((index) => etr.send(sidecar, encodeSmrs(ip(ETR), block(index, 0), undefined, () => 1n)[0]));
}

const heap = () => memoryUsage().heapUsed + memoryUsage().arrayBuffers;
globalThis.gc();
const [cpu, heapBefore] = [cpuUsage(), heap()];
let most = heapBefore;
world.until(() => (most = Math.max(most, heap())) && atOld.size === 0, 600_000, 100);
const { user, system } = cpuUsage(cpu);
console.log(
  JSON.stringify({ seconds: (user + system) / 1e6, megabytes: (most - heapBefore) / 1e6 }),
);
