/** The answer to `subscriptions`. */

import type { Agent } from "../agent/agent.ts";
import { isCanary } from "../wire/pubsub.ts";
import { seconds } from "./rows.ts";

export interface SubscriptionRow {
  readonly role: "subscriber" | "publisher";
  readonly eid: string;
  readonly instance: number;
  /** The resolver, or the subscriber. */
  readonly peer: string;
  readonly xtr_id: string;
  /** "waiting" is for an acknowledgement, and "unacknowledged" has never had one. */
  readonly state: "current" | "waiting" | "unacknowledged";
  /** Seconds, or null if it has no end. */
  readonly expires_in: number | null;
}

export function* subscriptionRows({ host, itr, server }: Agent): Generator<SubscriptionRow> {
  const left = (until: number): number | null =>
    until === Infinity ? null : seconds(Math.max(0, until - host.clock.now()));
  for (const { settings, subscriptions } of itr?.resolvers.all ?? []) {
    const confirmed = subscriptions?.confirmed;
    for (const slot of confirmed?.table.slots() ?? []) {
      const { prefix, until } = confirmed!.at(slot)!;
      yield {
        role: "subscriber",
        eid: prefix.cidr,
        instance: prefix.instance,
        peer: `${settings.address}`,
        xtr_id: itr!.context.settings.identity.xtrId.toHex(),
        state: "current",
        expires_in: left(until),
      };
    }
  }
  for (const each of server?.publisher.subscriptions.all() ?? []) {
    if (isCanary(each.prefix)) continue;
    const waits = server!.publisher.outbox.isBehind(each);
    yield {
      role: "publisher",
      eid: each.prefix.cidr,
      instance: each.prefix.instance,
      peer: `${each.to}`,
      xtr_id: each.xtrId,
      state: !each.acknowledged ? "unacknowledged" : waits ? "waiting" : "current",
      expires_in: left(each.until),
    };
  }
}
