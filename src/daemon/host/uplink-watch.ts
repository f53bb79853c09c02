/**
 * Keeps the sockets in step with the host's links and addresses, tells the agent which RLOCs it can
 * use, and reports what is wrong.
 */

import type { Agent } from "../../agent/agent.ts";
import type { AgentSettings } from "../../agent/settings.ts";
import { Timer } from "../../host/clock.ts";
import { type Host, isOwn } from "../../host/host.ts";
import { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import type { GroupState, Network } from "../../io/sockets/network.ts";
import { LinkFlaps } from "../../io/sockets/uplinks/link-flaps.ts";
import type { Rloc, RlocState } from "../../io/sockets/uplinks/rloc-set.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import type { Health } from "../health.ts";
import {
  flapProblems,
  groupProblems,
  locatorProblems,
  portableProblems,
  rlocProblems,
  socketProblems,
} from "./uplink-problems.ts";

/**
 * The time between rounds when the kernel sends no notice: with portable sockets, or while an RLOC
 * settles.
 */
const POLL = 200;

/** The agent hears of changes at most this often, however fast the links flap. */
const NOTIFY_PAUSE = 400;

/** The configured servers and routers, the mapping system first. Routes are judged by these. */
export function referenceDestinations({ itr, etr, server }: AgentSettings): Address[] {
  const all = [
    ...[...etr.mapServers, ...itr?.resolvers ?? []].map(({ address }) => address),
    ...itr ? [...itr.xtrs, ...itr.proxyEtrs, ...itr.peers?.static ?? []] : [],
    ...server?.siblings ?? [],
  ];
  return [...new Map(all.map((address) => [address.key, address])).values()];
}

export class UplinkWatch {
  readonly #host: Host;
  readonly #network: Network;
  readonly #health: Health;
  readonly #isRouter: boolean;
  readonly #poke: () => void;
  readonly #poll: Timer;
  readonly #pause: Timer;
  readonly #flaps: LinkFlaps;
  /** Why each RLOC that is out of use was lost. The states on its way back are not logged. */
  readonly #losses = new Map<Rloc, RlocState>();
  /** How often each group had been joined at the last round. */
  readonly #joins = new Map<GroupState, number>();
  #agent: Agent | undefined;
  #settings!: AgentSettings;
  #destinations: readonly Address[] = [];
  #ownLocators: readonly Address[] = [];
  #otherLocators = new Set<AddressKey>();
  /** The RLOCs in use, as the agent last heard of them. */
  #live: readonly Address[] = [];
  #returned = false;

  /** `poke` calls `review`, and then starts a round of the kernel's other listeners. */
  constructor(host: Host, network: Network, health: Health, isRouter: boolean, poke: () => void) {
    this.#host = host;
    this.#network = network;
    this.#health = health;
    this.#isRouter = isRouter;
    this.#poke = poke;
    this.#flaps = new LinkFlaps(host.clock);
    this.#poll = new Timer(host.clock, poke);
    this.#pause = new Timer(host.clock, () => this.#notifyAgent());
  }

  /** Call it at the start, and after each reload. */
  configure(settings: AgentSettings): void {
    const locators = settings.etr.database.flatMap(({ locators }) => locators.addresses());
    const keys = new Set(locators.map(({ key }) => key));
    const { rlocs, serviceAddresses } = this.#host;
    this.#settings = settings;
    this.#destinations = referenceDestinations(settings).filter((each) => !isOwn(this.#host, each));
    this.#ownLocators = [...rlocs, ...serviceAddresses].filter(({ key }) => keys.delete(key));
    this.#otherLocators = keys;
    this.review();
  }

  /**
   * Call it just before `agent` starts. What a spare has seen of the host is out of date by then.
   */
  start(agent: Agent): void {
    this.#agent = agent;
    this.#network.rlocs.forget();
    agent.uplinkCheck.onChange = this.#poke;
    this.configure(agent.settings);
  }

  stop(): void {
    this.#agent = undefined;
    this.#poll.stop();
    this.#pause.stop();
  }

  review(): void {
    const network = this.#network;
    const { rlocs } = network;
    const agent = this.#agent;
    const silent = agent?.uplinkCheck.silent ?? [];
    network.review({
      referenceDestinations: this.#destinations,
      locators: this.#ownLocators,
      silent,
    });
    if (!agent) return;
    const returned = this.#trackLosses();
    const rejoined = this.#trackJoins();
    this.#returned ||= returned || rejoined;
    if (!this.#pause.running) this.#notifyAgent();
    this.#report();
    const settling = rlocs.all.some(({ state }) => state === "settling");
    if (settling || network.kind === "portable") this.#poll.ensure(POLL);
  }

  #notifyAgent(): void {
    const [before, { live }] = [this.#live, this.#network.rlocs];
    if (`${live}` === `${before}` && !this.#returned) return;
    [this.#live, this.#returned] = [live, false];
    if (this.#agent!.uplinksChanged(before)) this.#pause.start(NOTIFY_PAUSE);
  }

  /** Returns whether an RLOC has come back. */
  #trackLosses(): boolean {
    let returned = false;
    for (const rloc of this.#network.rlocs.all) {
      const { address, state, link } = rloc;
      const passing = state === "settling" || state === "tentative";
      if (state !== "up") {
        if (!passing || !this.#losses.has(rloc)) this.#losses.set(rloc, state);
      } else if (this.#losses.delete(rloc)) {
        this.#host.log("rloc_up", `RLOC ${address} is in use${link ? `, on ${link}` : ""}`);
        returned = true;
      }
    }
    return returned;
  }

  /** Returns whether a group has been joined anew. */
  #trackJoins(): boolean {
    let rejoined = false;
    for (const state of this.#network.groups) {
      const { group, link, joins } = state;
      const before = this.#joins.get(state) ?? joins;
      this.#joins.set(state, joins);
      if (joins === before) continue;
      rejoined = true;
      if (before > 0) this.#health.repaired(`joined ${group} again, on ${link}`);
      else this.#host.log("group_joined", `joined ${group} on ${link}`);
    }
    return rejoined;
  }

  #report(): void {
    const network = this.#network;
    const { itr } = this.#settings;
    const batched = network instanceof BatchedNetwork ? network : undefined;
    const snapshot = batched?.uplinks.snapshot;
    const flapping = this.#flaps.among([...snapshot?.links.values() ?? []]);
    const unserved = snapshot?.addresses.map(({ address }) => address)
      .filter(({ key }) => this.#otherLocators.has(key));
    this.#health.report("uplinks", [
      ...rlocProblems(network.rlocs, this.#destinations, (rloc) => this.#losses.get(rloc) ?? "up"),
      ...snapshot ? flapProblems(snapshot, network.rlocs, flapping) : [],
      ...groupProblems(network.groups, itr?.peers?.static.length !== 0),
      ...locatorProblems(unserved ?? [], this.#isRouter),
      ...batched ? socketProblems(batched) : portableProblems(network),
    ]);
  }
}
