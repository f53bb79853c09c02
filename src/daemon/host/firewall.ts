/**
 * Finds traffic that the agent needs and that the host's firewall is certain to drop. Each
 * requirement is a set of flows, which are run through the nftables rules without sending a packet.
 */

import type { Config } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import { type Problem, problem } from "../../control/health/problem.ts";
import type { Clock } from "../../host/clock.ts";
import { type Job, Jobs, Pause } from "../../host/jobs.ts";
import { type Flow, State } from "../../io/linux/firewall/flow.ts";
import { chainThatDrops, type Steps } from "../../io/linux/firewall/judge.ts";
import { Ruleset, rulesetGeneration } from "../../io/linux/firewall/ruleset.ts";
import type { Link } from "../../io/linux/netlink/links.ts";
import { Hook } from "../../io/linux/netlink/nftables.ts";
import { SystemError } from "../../io/system-error.ts";
import { type Family, isAmong, isLoopback } from "../../wire/address.ts";
import { Protocol } from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { Health } from "../health.ts";
import { FAMILIES, KernelView } from "../router/kernel-view.ts";
import { layoutOf, MAX_CHECKED } from "../router/layout.ts";
import { partsOf, type SitePart } from "../router/site-part.ts";

/** With more prefixes or links than this, one flow stands for any of them. */
const MAX_SEPARATE = 4;

/** Each device's flows cost a walk through the rules. */
const MAX_TENANTS = 8;

/** Milliseconds of work at a time, and between two checks. */
const SLICE = 1;
const CHECK_INTERVAL = 1000;

/** A large ruleset that keeps changing gets a twentieth of the time at most. */
const REST_PER_WORK = 20;

const OPENING = [State.new, State.untracked];

/** A requirement is met if at least one of its flows passes. */
interface Requirement {
  /** Completes "the firewall drops". */
  readonly what: string;
  readonly flows: readonly Flow[];
}

/** Only the first unmet requirement of such a list is reported. */
type Requirements = readonly Requirement[];

class FirewallCheck {
  #basis: string | undefined;
  #problems: Problem[] = [];

  /** Reads the rules only if they or the requirements have changed. Throws a `SystemError`. */
  *problems(config: Config, settings: Settings): Steps<Problem[]> {
    const generation = rulesetGeneration();
    // Generation 1 is that of a host that has never had a rule.
    if (generation === undefined || generation === 1) return [];
    const requirements = requirementsOf(new KernelView(), config, settings);
    const basis = JSON.stringify([generation, requirements]);
    if (basis === this.#basis) return this.#problems;
    const ruleset = new Ruleset();
    const problems: Problem[] = [];
    for (const each of requirements) problems.push(...yield* unmet(ruleset, each));
    if (rulesetGeneration() === generation) [this.#basis, this.#problems] = [basis, problems];
    return this.#problems;
  }
}

/** Checks the firewall again and again, a slice at a time between packets. */
export class FirewallWatch {
  /** Replaced by a reload. */
  settings: Settings;
  readonly #config: Config;
  readonly #health: Health;
  readonly #jobs: Jobs;
  readonly #check = new FirewallCheck();

  constructor(clock: Clock, config: Config, settings: Settings, health: Health) {
    this.settings = settings;
    this.#config = config;
    this.#health = health;
    this.#jobs = new Jobs(clock);
  }

  /** The first check waits, so that the packets which have queued for a successor go first. */
  start(): void {
    this.#jobs.every(CHECK_INTERVAL, () => this.#round(), CHECK_INTERVAL / 4);
  }

  stop(): void {
    this.#jobs.stop();
  }

  *#round(): Job {
    const steps = this.#check.problems(this.#config, this.settings);
    let work = 0;
    try {
      for (;; yield new Pause(SLICE)) {
        const start = performance.now();
        let step = steps.next();
        while (!step.done && performance.now() - start < SLICE) step = steps.next();
        work += performance.now() - start;
        if (!step.done) continue;
        this.#health.report("firewall", step.value);
        break;
      }
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
    }
    yield new Pause(Math.max(0, REST_PER_WORK * work - CHECK_INTERVAL));
  }
}

/** The whole check at once, for `doctor`. Throws a `SystemError`. */
export function firewallProblems(config: Config, settings: Settings): Problem[] {
  for (const steps = new FirewallCheck().problems(config, settings);;) {
    const { done, value } = steps.next();
    if (done) return value;
  }
}

function* unmet(ruleset: Ruleset, requirements: Requirements): Steps<Problem[]> {
  for (const { what, flows } of requirements) {
    let chain: string | undefined;
    for (const flow of flows) if (!(chain = yield* chainThatDrops(ruleset, flow))) break;
    if (!chain) continue;
    return [problem("firewall_drops", `the firewall drops ${what}`, { chain })];
  }
  return [];
}

function requirementsOf(view: KernelView, config: Config, settings: Settings): Requirements[] {
  const { tun } = config;
  const { sample = [], tenants = [] } = tun ? layoutOf(tun, settings) : {};
  const parts = partsOf(view, tun?.name, sample, tenants)
    .slice(0, 1 + MAX_TENANTS);
  const inward = parts.map(linksInto);
  return FAMILIES.flatMap((family) => [
    ...portRequirements(view, config, settings, family, parts[0].links, inward[0]),
    ...(tun ? parts : []).map(({ tenant, prefixes }, index) =>
      forwardRequirements(view, (tenant ?? tun!).name, inward[index], prefixes, family)
    ),
  ]);
}

/** The links to a part of the site. With too many prefixes to check, any link counts. */
function linksInto(part: SitePart): readonly Link[] {
  return part.prefixes.length > MAX_CHECKED ? part.links : part.linksTo(part.prefixes);
}

/** Other routers may send over any link but the site's, and to any of the agent's addresses. */
function portRequirements(
  view: KernelView,
  { tun, peers, server }: Config,
  { network: { rlocs, serviceAddresses, controlPort, dataPort } }: Settings,
  family: Family,
  links: readonly Link[],
  siteLinks: readonly Link[],
): Requirements[] {
  const own = [...rlocs, ...serviceAddresses]
    .filter((address) => address.family === family && !isLoopback(address));
  const holdsRloc = (link: Link): boolean =>
    view.addressesOf(link).some(({ address }) => isAmong(own, address));
  const inbound = links.filter((link) =>
    !link.master && (holdsRloc(link) || !siteLinks.includes(link))
  );
  const where = inbound.length === 1 ? `, on ${inbound[0].name}` : "";
  // The other roles only get answers, which a stateful firewall passes as established.
  return [(tun || peers || server) && controlPort, (tun || peers) && dataPort].flatMap((port) => {
    if (!port) return [];
    const flows = separateOrAny(inbound.map(asRulesSeeIt), MAX_SEPARATE ** 2).flatMap((
      from,
    ) =>
      separateOrAny(own.map((address) => Prefix.of(address))).flatMap((destination) =>
        OPENING.map((state) => (
          { hook: Hook.input, family, protocol: Protocol.udp, state, from, destination, port }
        ))
      )
    );
    return [[{ what: `what others send to UDP port ${port} over IPv${family}${where}`, flows }]];
  });
}

/** A site may well be closed to new connections from outside. */
function forwardRequirements(
  view: KernelView,
  name: string,
  links: readonly Link[],
  prefixes: readonly Prefix[],
  family: Family,
): Requirements {
  const device = { name, index: view.link(name)?.index };
  const flows = (direction: "out" | "in", states: readonly number[]): Flow[] =>
    separateOrAny(links.map(asRulesSeeIt)).flatMap((link) =>
      separateOrAny(prefixes.filter((each) => each.family === family)).flatMap((prefix) => {
        const ends = direction === "out"
          ? { from: link, to: device, source: prefix }
          : { from: device, to: link, destination: prefix };
        return [Protocol.tcp, Protocol.udp].flatMap((protocol) =>
          states.map((state) => ({ hook: Hook.forward, family, protocol, state, ...ends }))
        );
      })
    );
  const [opening, any] = [flows("out", OPENING), flows("in", [State.established, ...OPENING])];
  return [
    { what: `every new connection over IPv${family} from the site into ${name}`, flows: opening },
    { what: `all TCP and UDP over IPv${family} from ${name} to the site`, flows: any },
  ];
}

function separateOrAny<T>(
  all: readonly T[],
  limit: number = MAX_SEPARATE,
): readonly (T | undefined)[] {
  return all.length > limit ? [undefined] : all;
}

/** In a VRF, the rules may see the link or its master. */
function asRulesSeeIt({ name, index, master }: Link): Flow["from"] {
  return master ? undefined : { name, index };
}
