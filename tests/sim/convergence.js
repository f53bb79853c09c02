/** What must come true once the faults have stopped. */

import { memberRows, registrationRows } from "../../src/control/queries.ts";
import { NONE } from "../../src/table/columns.ts";
import { ecm } from "../support/messages.js";
import { Violation } from "./rules.js";

/** Longer than the longest back-off and the longest TTL. */
const LIMIT = 300_000;
const STEP = 1000;

export function converge(domain) {
  const { world, truth, agents, xtr } = domain;
  const deadline = world.now + LIMIT;
  for (let round = 0;; round++) {
    const [difference] = differences(domain);
    if (!difference) return;
    if (world.now > deadline) throw new Violation("convergence", difference);
    // One agent learns everything, and the others must get it from that one. Only what has changed
    // is announced to each, as an SMR would.
    const learner = agents.find(({ config }) => !config.cache);
    for (const agent of round % 5 === 0 ? agents : []) {
      const changed = truth.entries.filter(({ changed }) => changed).map(({ prefix }) =>
        prefix.firstHost()
      );
      for (const eid of agent === learner ? truth.destinations : changed) {
        xtr.send(agent, ecm(xtr, eid, { smrInvoked: true }));
      }
    }
    world.run(STEP);
  }
}

function* differences({ truth, agents, servers, etrs }) {
  for (const { agent: { itr, cache }, address, config } of agents) {
    const trusted = itr.parts.peers.sorted().filter(({ trusted }) => trusted).length;
    if (trusted !== agents.length - 1) {
      yield `${address} trusts ${trusted} of ${agents.length - 1} peers`;
    }
    for (const destination of truth.destinations) {
      const slot = cache.peek(destination);
      // An agent with a small cache cannot hold everything.
      if (slot === NONE && config.cache) continue;
      const held = slot === NONE ? "nothing" : cache.recordWithTtl(slot, 0).locators.addresses()[0];
      if (held?.toString() !== truth.locatorFor(destination)?.toString()) {
        yield `${address} maps ${destination} to ${held}, not to ${truth.locatorFor(destination)}`;
      }
    }
  }
  const wanted = etrs.flatMap(({ config, address }) =>
    config.database.map(({ eid }) => `${eid} ${address} tcp`)
  );
  for (const { agent, address } of servers) {
    const rows = [...registrationRows(agent)].filter(({ state }) => state !== "static");
    const held = rows.map(({ eid, peer, transport }) => `${eid} ${peer} ${transport}`);
    if (`${held.sort()}` !== `${wanted.sort()}`) {
      yield `${address} holds [${held}], not [${wanted}]`;
    }
  }
  for (const { agent, address } of etrs) {
    const unsettled = [...registrationRows(agent)].find(({ state }) => state !== "Stable");
    if (unsettled) yield `${address} has ${unsettled.eid} in state ${unsettled.state}`;
    const members = [...memberRows(agent)].length;
    if (members !== etrs.length * servers.length) yield `${address} knows ${members} members`;
  }
}
