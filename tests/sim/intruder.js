/** A host without the key that sees peer messages, replays and relays them, and asks for things. */

import { encodeBulk } from "../../src/wire/map-bulk.ts";
import { DEFAULT_BULK_TYPE, DEFAULT_SOLICIT_TYPE } from "../../src/wire/types.ts";
import { dataPacket, ecm, typeOf } from "../support/messages.js";

/** The number in its packets. */
export const INTRUDER_PACKET = -1;

export function intrude(world, intruder, agents, destinations) {
  const { random } = world;
  let overheard;
  world.taps.push((datagram) => {
    if (typeOf(datagram) === DEFAULT_SOLICIT_TYPE && random.chance(0.1)) overheard = datagram.bytes;
  });
  // It has a real peer answer the probes that it gets, and hands the answers back.
  const askers = new Map();
  intruder.onMessage = ({ bytes, from }) => {
    intruder.messages.length = 0;
    if (typeOf({ bytes }) !== DEFAULT_SOLICIT_TYPE) return;
    const nonce = `${bytes.subarray(4, 12)}`;
    const isReply = bytes[0] & 8;
    if (isReply && askers.has(nonce)) intruder.send(askers.get(nonce), bytes);
    else if (!isReply && !askers.has(nonce) && random.chance(0.2)) {
      askers.set(nonce, from);
      intruder.send(random.pick(agents), bytes);
    }
  };
  return () => {
    const target = random.pick(agents);
    if (overheard) intruder.send(target, overheard);
    intruder.send(target, ecm(intruder, random.pick(destinations)));
    intruder.tunnel(target, dataPacket(random.pick(destinations), { id: INTRUDER_PACKET }));
    const stream = intruder.connect(target);
    stream.write(encodeBulk(DEFAULT_BULK_TYPE, { reply: false, id: 1, filters: [] }));
    world.clock.after(4000, () => stream.abort());
  };
}
