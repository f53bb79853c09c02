/** What a seed stands for: a cast, its flows and its events. Both runs of a seed play one plan. */

import { range } from "../../support/messages.js";
import { Random } from "../../support/random.js";

export const SITES = ["10.1.0.0/16", "10.2.0.0/16", "2001:db8::/32"];

/** Nested prefixes, each with a host that no longer prefix holds. */
export const PREFIXES = [
  ["10.1.0.0/16", "10.1.200.1"],
  ["10.1.1.0/24", "10.1.1.1"],
  ["10.1.1.7/32", "10.1.1.7"],
  ["10.1.2.0/24", "10.1.2.1"],
  ["10.2.0.0/24", "10.2.0.1"],
  ["10.2.1.0/24", "10.2.1.1"],
  ["10.2.1.9/32", "10.2.1.9"],
  ["2001:db8:1::/48", "2001:db8:1::1"],
];

/** These belong to nobody: one in a site's space, and one outside of LISP. */
export const NON_LISP = "203.0.113.1";
const OTHER_HOSTS = ["10.2.200.1", NON_LISP];

const TTLS = [1, 1, 2, 5, 60, 1440, 1440, 1440];
const DOWNTIMES = [300, 2000, 10_000, 40_000, 100_000];

/** Events start once the domain has settled, and each round has time to settle again. */
const FIRST_EVENT = 5000;
const AFTERMATH = 80_000;

/**
 * Events come one or two at a time. In the kind "storm", up to seven overlap; and in "options",
 * agents subscribe and refill.
 */
export function planOf(seed, kind = "delivery") {
  const storm = kind === "storm";
  const random = new Random(seed);
  const membership = random.chance(0.4);
  const servers = range(1 + random.below(2), () => ({
    stateDir: random.chance(0.4),
    bulk: random.chance(0.5),
  }));
  const etrs = range(3 + random.below(2), () => ({
    ours: random.chance(0.65),
    reliable: random.chance(0.8),
    proxyReply: random.chance(0.5),
  }));
  const senders = range(2 + random.below(2), () => ({
    role: random.pick(["sidecar", "sidecar", "router"]),
    stateDir: random.chance(0.5),
    bulk: random.chance(0.6),
    missesToProxy: random.chance(0.7),
    firstServer: random.below(servers.length),
  }));
  const prefixes = PREFIXES.map(() => ({
    ttl: random.pick(TTLS),
    at: random.chance(0.8) ? someEtrs(random, etrs) : [],
  }));
  const length = FIRST_EVENT + 20_000 + random.below(storm ? 100_000 : 40_000);
  const hosts = [...PREFIXES.map(([, host]) => host), ...OTHER_HOSTS];
  const plan = {
    membership,
    servers,
    etrs,
    senders,
    prefixes,
    staticDefault: random.chance(0.15),
    // What the second Map-Server says: the same, a detour for some prefixes, or nothing of a site.
    disagreement: random.pick(["none", "none", "detour", "ignorance"]),
    flows: range(8, () => ({
      sender: random.below(senders.length),
      host: random.pick(hosts),
      from: random.chance(0.5) ? 2000 : 2000 + random.below(length + 20_000),
    })),
  };
  plan.events = [];
  plan.end = FIRST_EVENT;
  for (let rounds = storm ? 1 : 1 + random.below(2); rounds > 0; rounds--) {
    const events = range(
      1 + random.below(storm ? 7 : 2),
      () => plan.end + random.below(length - FIRST_EVENT),
    )
      .flatMap((at) => eventsAt(at, random, plan)).sort((a, b) => a.at - b.at);
    plan.events.push(...events);
    plan.end = Math.max(...events.map(({ at, down = 0 }) => at + down)) + AFTERMATH;
  }
  vary(plan, new Random(seed + 0x10000000));
  plan.successions = successionsOf(plan, new Random(seed + 0x20000000));
  if (kind === "options") addOptions(plan, new Random(seed + 0x30000000));
  return plan;
}

function addOptions({ servers, senders }, random) {
  for (const server of servers) server.publishes = random.chance(0.85);
  for (const sender of senders) {
    Object.assign(sender, { subscribe: random.chance(0.8), refill: random.chance(0.7) });
    // An agent that follows its Map-Server seldom asks, and so seldom subscribes.
    sender.bulk &&= random.chance(0.3);
  }
}

/** Turns some restarts into a link that flaps or a mistyped config, and has some flows pause. */
function vary({ events, flows }, random) {
  for (const event of events) {
    if (event.kind === "etr" && random.chance(0.25)) event.kind = "link";
    if (event.kind === "server" && random.chance(0.15)) event.kind = "typo";
  }
  for (const flow of flows) {
    const { at } = random.pick(events);
    if (random.chance(0.2)) flow.pause = [at - random.below(5000), at + random.below(60_000)];
  }
}

/**
 * Daemons that die or hand over under a supervisor, on any machine that is ours. Most do so in the midst
 * of another event. They come on top of the events, and only in the run with agents.
 */
function successionsOf(plan, random) {
  return range(random.below(4), () => {
    const group = random.pick(["senders", "senders", "senders", "etrs", "servers"]);
    const { at, down = 0 } = random.pick(plan.events);
    return {
      at: at + random.pick([0, down]) - 1000 + random.below(random.pick([2000, 5000, 30_000])),
      group,
      index: random.below(plan[group].length),
      planned: random.chance(0.4),
    };
  });
}

function someEtrs(random, etrs) {
  return [...new Set(range(random.chance(0.2) ? 2 : 1, () => random.below(etrs.length)))];
}

function eventsAt(at, random, { servers, etrs, senders }) {
  const restart = (kind, all, more) => ({
    at,
    kind,
    index: random.below(all.length),
    clean: random.chance(0.5),
    down: 100 + random.below(random.pick(DOWNTIMES)),
    ...more,
  });
  const prefix = random.below(PREFIXES.length);
  const move = (after = 0) => ({
    at: at + after,
    kind: "move",
    prefix,
    to: someEtrs(random, etrs),
  });
  const agent = () => restart("agent", senders, { oldSnapshot: random.chance(0.4) });
  return random.pick([
    () => [restart("server", servers)],
    () => [restart("server", servers)],
    () => [restart("etr", etrs)],
    () => [restart("etr", etrs), move(random.below(5000))],
    () => [move()],
    () => range(2 + random.below(4), (step) => move(step * 4000 + random.below(3000))),
    // The hosts are gone, or can now be reached without LISP.
    () => [{ at, kind: "move", prefix, to: [], native: random.chance(0.7) }],
    () => [restart("xtr", senders)],
    () => [agent()],
    () => [agent(), move(50)],
  ])();
}
