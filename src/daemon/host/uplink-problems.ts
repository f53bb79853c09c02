/** What can be wrong with the RLOC side of the host, in words and with the remedy. */

import type { HostProblem } from "../../control/status.ts";
import type { BatchedNetwork } from "../../io/sockets/batched/batched-network.ts";
import type { GroupState, Network } from "../../io/sockets/network.ts";
import type { Rloc, RlocSet, RlocState } from "../../io/sockets/uplinks/rloc-set.ts";
import type { Survey } from "../../io/sockets/uplinks/survey.ts";
import {
  type Address,
  hasSiblings,
  isLinkLocal,
  isLoopback,
  ofFamily,
} from "../../wire/address.ts";

const MAX_LISTED = 8;

const LOSSES: Record<Exclude<RlocState, "up">, (link: string) => [what: string, remedy: string]> = {
  "absent": () => ["is not an address of this machine", "add it to an interface, or check rloc"],
  "tentative": (link) => [`is still tentative on ${link}`, "wait for duplicate address detection"],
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

/** `shown` gives the state to report. Readiness fails when none is left to reach a landmark from. */
export function rlocProblems(
  rlocs: RlocSet,
  landmarks: readonly Address[],
  shown: (rloc: Rloc) => RlocState,
): HostProblem[] {
  const up = rlocs.all.filter(({ state }) => state === "up").map(({ address }) => address);
  const cutOff = up.length === 0 ||
    landmarks.length > 0 && !landmarks.some(({ family }) => ofFamily(up, family));
  return rlocs.all.flatMap((rloc) => {
    const state = shown(rloc);
    if (state === "up") return [];
    const [what, remedy] = LOSSES[state](rloc.link ?? "its link");
    return {
      check: "rloc",
      message: `RLOC ${rloc.address} ${what}`,
      remedy,
      fails_readiness: cutOff,
    };
  });
}

/** An RLOC on the loopback link stays in use whatever its uplinks do, so nothing else names these. */
export function flapProblems(survey: Survey, rlocs: RlocSet, flapping: Set<number>): HostProblem[] {
  const homeless = rlocs.all.filter((rloc) =>
    survey.linkOf(rloc)?.loopback && !isLoopback(rloc.address)
  );
  const mayCarry = (index: number): boolean =>
    survey.addresses.some((each) =>
      each.index === index && !isLinkLocal(each.network) &&
      homeless.some(({ address }) => address.family === each.address.family)
    );
  return [...flapping].filter(mayCarry).slice(0, MAX_LISTED).map((index) => ({
    check: "link",
    message: `the carrier of ${survey.links.get(index)!.name} keeps coming and going`,
    remedy: "check the cable and its other end",
    fails_readiness: false,
  }));
}

/** `vital`: there is no other way to find peers. A link that is down keeps none from us for good. */
export function groupProblems(
  groups: readonly GroupState[],
  vital: boolean,
): HostProblem[] {
  return groups.flatMap(({ group, link, problem }) => {
    if (!problem || problem === "link down") return [];
    const [why, remedy] = problem === "no such link"
      ? [`there is no interface ${link}`, "create it, or check peers.interface"]
      : problem === "no link chosen"
      ? ["the RLOC is on the loopback interface, and no route tells where", "set peers.interface"]
      : [`${problem.refused} on ${link}`, "restart the agent, or list the peers in peers.static"];
    return {
      check: "multicast",
      message: `cannot join ${group}: ${why}`,
      remedy,
      fails_readiness: vital,
    };
  });
}

/** `addresses` are locators of the database that the machine has, and that we do not serve on. */
export function locatorProblems(addresses: readonly Address[]): HostProblem[] {
  return addresses.slice(0, MAX_LISTED).map((address) => ({
    check: "locator",
    message:
      `locator ${address} is an address of this machine, but the agent does not listen on it`,
    remedy: "add it to rloc, unless another router on this machine serves it",
    fails_readiness: false,
  }));
}

export function socketProblems({ udp: { buffers }, uplinks }: BatchedNetwork): HostProblem[] {
  const { asked, receive, send } = buffers;
  const small = ([["receive", receive, "rmem_max"], ["send", send, "wmem_max"]] as const)
    .filter(([, size]) => size < asked).map(([name, size, sysctl]) => ({
      check: "buffers",
      message:
        `the sockets' ${name} buffer is ${size} bytes, not the ${asked} asked for, so bursts may be lost`,
      remedy:
        `set net.core.${sysctl}=${asked} or grant CAP_NET_ADMIN, then stop and start the agent`,
      fails_readiness: false,
    }));
  const misrouted = uplinks.misrouted.map(({ rloc: { address, link }, through }) => ({
    check: "routes",
    message: `packets from RLOC ${address} leave through ${through.name}, which ${
      through.running ? "is another RLOC's" : "has no carrier"
    }`,
    remedy:
      `grant CAP_NET_RAW, or add a rule "from ${address}" to a table that routes through ${link}`,
    fails_readiness: !through.running,
  }));
  const unrouted = (uplinks.unrouted ? [uplinks.unrouted] : []).map((address) => ({
    check: "routes",
    message:
      `there is no route to ${address}, nor to another of the configured servers and routers`,
    remedy: `add one, or bring its link up; "ip route get ${address}" shows which`,
    fails_readiness: true,
  }));
  return [...small, ...misrouted, ...unrouted];
}

export function portableProblems({ rlocs, dropsZeroChecksums }: Network): HostProblem[] {
  const blind = {
    check: "routes",
    message: "the portable sockets see an RLOC's address go, but not its carrier or its route",
    remedy: "add a routing rule for each RLOC, or use the batched sockets",
    fails_readiness: false,
  };
  const strict = {
    check: "sockets",
    message: "IPv6 data packets with a zero UDP checksum, which some routers send, are dropped",
    remedy: "run on Linux with --allow-ffi",
    fails_readiness: false,
  };
  return [
    ...hasSiblings(rlocs.all.map(({ address }) => address)) ? [blind] : [],
    ...dropsZeroChecksums ? [strict] : [],
  ];
}
