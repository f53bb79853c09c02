/** Prints a seed: its plan, and when each flow was cut in each run. */

import { decodeEcm } from "../../../src/wire/ecm.ts";
import { decodeMapNotify, decodeMapRegister } from "../../../src/wire/map-register.ts";
import { decodeMapReply } from "../../../src/wire/map-reply.ts";
import { decodeMapRequest } from "../../../src/wire/map-request.ts";
import { CONTROL_PORT, MessageType } from "../../../src/wire/types.ts";
import { summary, typeOf } from "../../support/messages.js";
import { withCheapMacs } from "../scenario.js";
import { planOf, PREFIXES } from "./plan.js";
import { Fate, Play, STEP } from "./play.js";

/** With `from` and `to`, in seconds, it also prints the control messages of the run with agents. */
export function explain(kind, seed, from, to) {
  const plan = planOf(seed, kind);
  const { events, flows, prefixes, ...cast } = plan;
  const runs = [false, true].map((withAgents) =>
    withCheapMacs(() => {
      const play = new Play(plan, withAgents);
      if (withAgents) play.world.taps.push((each) => trace(each, from * 1000, to * 1000));
      play.run().world.run(Math.max(0, to * 1000 - play.world.now) || 0);
      return play;
    })
  );
  const line = (value) => Deno.inspect(value, { breakLength: Infinity, compact: true, depth: 3 });
  for (const [name, value] of Object.entries(cast)) console.log(name, line(value));
  prefixes.forEach((each, index) => console.log(index, PREFIXES[index][0], line(each)));
  for (const event of events) console.log(line(event));
  flows.forEach((flow, index) => {
    const [plain, ours] = runs.map((run) => gaps(run.flows[index].fates));
    console.log(`flow ${index} ${line(flow)} plain: ${plain}; agents: ${ours}`);
  });
}

function trace({ from, to, port, bytes, at }, start, end) {
  const text = at >= start && at <= end && port === CONTROL_PORT && describe(bytes);
  if (text) console.log(`${(at / 1000).toFixed(3)} ${from} > ${to} ${text}`);
}

function describe(bytes) {
  const asking = ({ eids, smr, probe, smrInvoked, notify }) =>
    `${
      smr
        ? "SMR"
        : probe
        ? "probe"
        : smrInvoked
        ? "SMR-invoked request"
        : notify
        ? "subscription"
        : "request"
    } ${eids}`;
  const listing = ({ records }) =>
    records.map((each) => `${summary(each)} (${each.ttl})`).join(", ");
  switch (typeOf({ bytes })) {
    case MessageType.ecm:
      return asking(decodeEcm(bytes).request);
    case MessageType.mapRequest:
      return asking(decodeMapRequest(bytes));
    case MessageType.mapReply:
      return `${decodeMapReply(bytes).probe ? "probe " : ""}reply ${
        listing(decodeMapReply(bytes))
      }`;
    case MessageType.mapNotify:
      return `notify ${listing(decodeMapNotify(bytes))}`;
    case MessageType.mapRegister:
      return `register ${listing(decodeMapRegister(bytes))}`;
  }
}

function gaps(fates) {
  return [...fates.join("").matchAll(new RegExp(`${Fate.lost}+`, "g"))]
    .map(({ index, 0: { length } }) => `${index * STEP / 1000}+${length * STEP / 1000}`).join(" ");
}
