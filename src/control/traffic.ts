/** The JSON of `traffic`. These names are part of the interface. Bytes are the inner packets'. */

import type { Agent } from "../agent/agent.ts";
import type { Amount, Tally } from "../itr/forwarding/traffic/by-address.ts";
import { type EntryTraffic, seconds } from "./rows.ts";

export interface AddressTraffic {
  /** Null for all that the table has no room for. */
  readonly address: string | null;
  readonly sent: Amount;
  readonly received: Amount;
  readonly last_seen: number;
}

export interface PrefixTraffic extends EntryTraffic {
  readonly eid: string;
  readonly instance: number;
}

export type TrafficRow =
  | AddressTraffic & { readonly kind: "peer" | "locator" }
  | PrefixTraffic & { readonly kind: "prefix" };

/** In no order: sorting would hold up the packets. */
export function* trafficRows(agent: Agent): Generator<TrafficRow> {
  if (!agent.itr) return;
  const { peers, locators, prefixes } = agent.itr.forwarder.traffic;
  for (const [kind, table] of [["peer", peers], ["locator", locators]] as const) {
    for (const { address, sent, received, lastAt } of table.all().filter(isUsed)) {
      const last_seen = seconds(agent.host.clock.now() - lastAt);
      yield { kind, address: address?.toString() ?? null, sent, received, last_seen };
    }
  }
  for (const slot of prefixes.slots()) {
    const { cidr, instance } = agent.cache.table.prefixOf(slot);
    yield { kind: "prefix", eid: cidr, instance, ...entryTraffic(agent, slot) };
  }
}

function isUsed({ sent, received }: Tally): boolean {
  return sent.packets + received.packets > 0;
}

/** Only an agent with the ITR role has entries. */
export function entryTraffic({ itr }: Agent, slot: number): EntryTraffic {
  const { packets, bytes, uncounted } = itr!.forwarder.traffic.prefixes.of(slot);
  return { packets, bytes, uncounted_bytes: uncounted };
}
