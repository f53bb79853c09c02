/** A hand-over between two agents, without a socket. */

import { replicatedStateOf, StateTransfer } from "../../src/agent/state-transfer.ts";
import { Feed } from "../../src/session/hand-over/feed.ts";

/** A feed from `agent`. Each `pump` sends all that has changed, without any time passing. */
export function openFeed(agent, epoch = 0) {
  const [pieces, tasks] = [[], []];
  const clock = { ...agent.host.clock, soon: (task) => tasks.push(task), after: () => () => {} };
  const write = (bytes) => {
    pieces.push(bytes);
    tasks.push(() => channel.handler.drained());
  };
  const channel = { backlog: 0, write, abort() {} };
  const feed = new Feed(clock, epoch, channel, replicatedStateOf(agent), () => {});
  const pump = () => {
    while (tasks.length > 0) tasks.shift()();
    return pieces.splice(0);
  };
  return { feed, pump };
}

/** The bytes that the successor of `agent` gets. */
export function feedOf(agent, planned, epoch = 0) {
  const { feed, pump } = openFeed(agent, epoch);
  if (planned) feed.finish(() => {});
  const pieces = pump();
  feed.close();
  return pieces;
}

export function inherit(agent, pieces, options) {
  const transfer = new StateTransfer(agent, { epoch: 0, newConfig: false, ...options }, {
    caughtUp() {},
    handedOver() {},
    ended(problem) {
      if (problem) throw new Error(problem);
    },
  });
  for (const piece of pieces) transfer.data(piece);
  return transfer;
}
