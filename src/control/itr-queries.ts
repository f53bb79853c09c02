/** The listings of the peers and of the map-cache. They stay valid while the tables change. */

import type { Agent } from "../agent/agent.ts";
import { Origin, State } from "../itr/cache/states.ts";
import type { CacheView } from "../itr/cache/view.ts";
import type { Decision, ForwardingAction } from "../itr/forwarding/decision.ts";
import type { Peer } from "../itr/peers/peer-list.ts";
import { NONE } from "../table/columns.ts";
import { type Address, type AddressKey, compareAddresses } from "../wire/address.ts";
import { nameOf } from "../wire/bytes.ts";
import { PROTOCOL_TCP } from "../wire/map-solicit.ts";
import type { Prefix } from "../wire/prefix.ts";
import { MINUTE } from "../wire/record.ts";
import {
  type CacheDetail,
  type CacheRow,
  type PeerRow,
  recordRow,
  seconds,
  since,
} from "./rows.ts";
import { entryTraffic } from "./traffic.ts";

/** Flows tried to find the locators or the Proxy-ETRs that share a mapping's traffic. */
const SAMPLE_FLOWS = 1024;

/** The `forwarding.action` for each action of the forwarder. */
const ACTIONS: Record<ForwardingAction, string> = {
  "encapsulate": "encapsulate",
  "proxy-etr": "proxy-etr",
  "native": "native",
  "redirect": "redirect",
  "hold": "hold",
  "no_tun": "drop",
  "not_routable": "drop",
  "no_locator": "drop",
  "no_proxy_etr": "drop",
  "proxy_loop": "drop",
  "negative_mapping": "drop",
  "unreachable": "drop",
  "unregistered": "drop",
};

const NOTHING = { packets: 0, bytes: 0 };

export function peerRows({ itr, host }: Agent): PeerRow[] {
  const trafficOf = ({ address }: Peer): Pick<PeerRow, "sent" | "received"> => {
    const { sent = NOTHING, received = NOTHING } = itr!.forwarder.traffic.peers.of(address) ?? {};
    return { sent, received };
  };
  const rowOf = (peer: Peer): PeerRow => ({
    address: `${peer.address}`,
    state: peer.state,
    sync: peer.sync
      ? {
        protocol: peer.sync.protocol === PROTOCOL_TCP ? "tcp" : `${peer.sync.protocol}`,
        address: `${peer.sync.address}`,
        port: peer.sync.port,
      }
      : null,
    last_seen: since(host.clock.now(), peer.lastSeen),
    rtt_ms: peer.rtt === undefined ? null : Number(peer.rtt.toFixed(3)),
    redirected: peer.redirected,
    ...trafficOf(peer),
    copy: itr!.parts.recovery.sources.get(peer)?.state ?? null,
  });
  return itr?.parts.peers.sorted().map(rowOf) ?? [];
}

export function* cacheRows({ cache }: Agent, scope?: readonly Prefix[]): Generator<CacheRow> {
  for (const within of scope ?? cache.table.spaces()) {
    for (const slot of cache.table.slots(within)) yield cacheRow(cache, slot);
  }
}

function cacheRow(cache: CacheView, slot: number): CacheRow {
  const now = cache.now();
  const left = cache.expiryOf(slot) - now;
  return Object.assign(
    recordRow(cache.recordWithTtl(slot, Math.max(0, Math.floor(left / MINUTE)))),
    {
      expires_in: seconds(left),
      stale: left <= 0,
      standing: cache.standingOf(slot, now),
      state: nameOf(State, cache.stateOf(slot)),
      origin: nameOf(Origin, cache.originOf(slot)),
      source: cache.sourceOf(slot)?.toString() ?? null,
      age: seconds(now - cache.learnedAt(slot)),
      uses: cache.usesOf(slot),
    },
  );
}

export function cacheDetail(agent: Agent, eid: Prefix): CacheDetail {
  const slot = agent.cache.table.match(eid);
  const [action, to = [], reason] = forwardingOf(agent, eid.firstHost());
  return {
    query: `${eid}`,
    ...slot === NONE
      ? { eid: null }
      : { ...cacheRow(agent.cache, slot), traffic: entryTraffic(agent, slot) },
    forwarding: { action, to: to.map(String), ...reason && { reason } },
  };
}

/** What the forwarder would do now with the packets for `host` that are not from a peer. */
function forwardingOf(
  { itr }: Agent,
  host: Prefix,
): [action: string, to?: Address[], reason?: string] {
  if (!itr?.context.settings.forwards) return ["drop"];
  const { decider, parts: { peers }, context: { settings } } = itr;
  if (decider.isLocal(host)) return ["deliver"];
  const source = settings.siteInstances.has(host.instance) ? "site" : "xtr";
  const decision = decider.foresee(host, 0, source);
  const { action } = decision;
  const reason = reasonFor(decision);
  if (action === "redirect") {
    // There can be too many peers for a sample to find them all.
    return [action, peers.ready.map(({ address }) => address).sort(compareAddresses)];
  }
  const ends = new Map<AddressKey, Address>();
  for (let flow = 0; flow < SAMPLE_FLOWS; flow++) {
    const { action: each, to } = decider.foresee(host, flow, source);
    // The entry can expire between two samples.
    if (to && each === action) ends.set(to.key, to);
  }
  if (action === "proxy-etr") {
    return [action, settings.proxyEtrs.filter(({ key }) => ends.has(key)), reason];
  }
  return [ACTIONS[action], [...ends.values()].sort(compareAddresses), reason];
}

function reasonFor({ action, missing, outOfReach }: Decision): string | undefined {
  if (missing && action !== "encapsulate") {
    return `the hop ${missing} of its path has no mapping yet`;
  }
  if (action === "unregistered") return "its site is not registered";
  if (!outOfReach) return undefined;
  const reason = "no locator has an address family and a form that this agent can send to";
  return action === "no_locator" ? `${reason}, and proxy_etrs is empty or may not be used` : reason;
}
