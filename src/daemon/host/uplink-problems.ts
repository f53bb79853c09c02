/** What can be wrong with the RLOC side of the host, in words and with the remedy. */

import { type Problem, problem } from "../../control/health/problem.ts";
import type { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import type { GroupState, Network } from "../../io/sockets/network.ts";
import type { Rloc, RlocSet, RlocState } from "../../io/sockets/uplinks/rloc-set.ts";
import type { LinkSnapshot } from "../../io/sockets/uplinks/link-snapshot.ts";
import {
  type Address,
  hasTwoOfOneFamily,
  isLinkLocal,
  isLoopback,
  ofFamily,
} from "../../wire/address.ts";

const MAX_LISTED = 8;

/** How an RLOC is out of use, and what to do where the catalogue's remedy does not fit. */
const LOSSES: Record<Exclude<RlocState, "up">, (link: string) => [what: string, remedy?: string]> =
  {
    "absent": () => ["is not an address of this machine"],
    "tentative": (
      link,
    ) => [`is still tentative on ${link}`, "wait for duplicate address detection"],
    "duplicate": (link) => [
      `is in use by another machine on ${link}`,
      "free the address there, and add it here again",
    ],
    "link down": (link) => [`is on ${link}, which is down`, `run "ip link set ${link} up"`],
    "no carrier": (
      link,
    ) => [`is on ${link}, which has no carrier`, "check the cable and its other end"],
    "no route": (link) => [`has lost its route through ${link}`, "add the route again"],
    "silent": () => [
      "gets no answers from the resolver, though another RLOC does",
      "check its uplink, the routes back to it, and that rp_filter is not 1 on its link",
    ],
    "settling": () => ["has come back, but is not steady", "if that lasts, find out why it flaps"],
  };

/**
 * `shown` gives the state to report. Readiness fails if no RLOC in use has a destination's family.
 */
export function rlocProblems(
  rlocs: RlocSet,
  destinations: readonly Address[],
  shown: (rloc: Rloc) => RlocState,
): Problem[] {
  const up = rlocs.all.filter(({ state }) => state === "up").map(({ address }) => address);
  const cutOff = up.length === 0 ||
    destinations.length > 0 && !destinations.some(({ family }) => ofFamily(up, family));
  return rlocs.all.flatMap((rloc) => {
    const state = shown(rloc);
    if (state === "up") return [];
    const [what, remedy] = LOSSES[state](rloc.link ?? "its link");
    return problem("rloc_down", `RLOC ${rloc.address} ${what}`, { remedy, hasBackup: !cutOff });
  });
}

/**
 * An RLOC on the loopback link stays in use whatever its uplinks do, so their flaps are named here.
 */
export function flapProblems(
  snapshot: LinkSnapshot,
  rlocs: RlocSet,
  flapping: Set<number>,
): Problem[] {
  const onLoopback = rlocs.all.filter((rloc) =>
    snapshot.linkOf(rloc)?.loopback && !isLoopback(rloc.address)
  );
  const mayCarry = (index: number): boolean =>
    snapshot.addresses.some((each) =>
      each.index === index && !isLinkLocal(each.network) &&
      onLoopback.some(({ address }) => address.family === each.address.family)
    );
  return [...flapping].filter(mayCarry).slice(0, MAX_LISTED).map((index) =>
    problem(
      "link_flaps",
      `the carrier of ${snapshot.links.get(index)!.name} keeps coming and going`,
    )
  );
}

/** `hasBackup`: peers can be found without multicast. A link that is down has its own problem. */
export function groupProblems(groups: readonly GroupState[], hasBackup: boolean): Problem[] {
  return groups.flatMap(({ group, link, problem: cause }) => {
    if (!cause || cause === "link down") return [];
    const [why, remedy] = cause === "no such link"
      ? [`there is no interface ${link}`, "create it, or check peers.interface"]
      : cause === "no link chosen"
      ? ["the RLOC is on the loopback interface, and no route tells where", "set peers.interface"]
      : [`${cause.refused} on ${link}`];
    return problem("group_not_joined", `cannot join ${group}: ${why}`, { remedy, hasBackup });
  });
}

/** `unserved` are locators of the database that the machine has, and the agent does not listen on. */
export function locatorProblems(unserved: readonly Address[], isRouter: boolean): Problem[] {
  return unserved.slice(0, MAX_LISTED).map((address) =>
    problem(
      isRouter ? "locator_unserved" : "locator_of_other_router",
      `locator ${address} is an address of this machine, but the agent does not listen on it`,
    )
  );
}

export function* socketProblems({ udp: { buffers }, uplinks }: BatchedNetwork): Generator<Problem> {
  const { asked } = buffers;
  for (const [name, sysctl] of [["receive", "rmem_max"], ["send", "wmem_max"]] as const) {
    if (buffers[name] >= asked) continue;
    const size = `${buffers[name]} bytes, not the ${asked} asked for`;
    const message = `the sockets' ${name} buffer is ${size}, so bursts may be lost`;
    yield problem("small_buffers", message, { setting: `net.core.${sysctl}=${asked}` });
  }
  for (const { rloc: { address, link }, through } of uplinks.misrouted) {
    const state = through.running ? "is another RLOC's" : "has no carrier";
    yield problem(
      through.running ? "rloc_misrouted" : "rloc_routed_to_dead_link",
      `packets from RLOC ${address} leave through ${through.name}, which ${state}`,
      { rloc: address, link: link ?? "its link" },
    );
  }
  const to = uplinks.unrouted;
  if (!to) return;
  const message =
    `there is no route to ${to}, nor to another of the configured servers and routers`;
  yield problem("no_underlay_route", message, { to });
}

export function* portableProblems({ rlocs, dropsZeroChecksums }: Network): Generator<Problem> {
  if (hasTwoOfOneFamily(rlocs.all.map(({ address }) => address))) {
    yield problem(
      "links_unwatched",
      "the portable sockets see an RLOC's address go, but not its carrier or its route",
    );
  }
  if (dropsZeroChecksums) {
    yield problem(
      "zero_checksums_dropped",
      "IPv6 data packets with a zero UDP checksum, which some routers send, are dropped",
    );
  }
}
