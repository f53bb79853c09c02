/** The listings that the control socket serves. They stay valid while the tables change. */

import type { Agent } from "../agent/agent.ts";
import type { MapServer } from "../server/map-server.ts";
import { compareAddresses } from "../wire/address.ts";
import { familyOfAfi } from "../wire/afi.ts";
import { mapping } from "../wire/record.ts";
import type { Group } from "../wire/reliable.ts";
import { toHex } from "../wire/text.ts";
import {
  type DrainRow,
  type MemberRow,
  recordRow,
  type RegistrationRow,
  seconds,
  since,
} from "./rows.ts";

export function* registrationRows({ etr, server, host }: Agent): Generator<RegistrationRow> {
  for (const { entries, settings, up, udp } of etr.links) {
    for (const { record, state, problem, confirmedAt } of entries.values()) {
      const confirmed = host.clock.now() - (confirmedAt ?? -Infinity) < 2 * settings.interval;
      const silent = state === "Periodic" && !confirmed;
      yield {
        ...recordRow(record),
        role: "etr",
        peer: `${settings.address}`,
        state,
        transport: up ? "tcp" : "udp",
        reason: problem ?? (silent ? udp.explain(record) : null),
      };
    }
  }
  if (server) yield* serverRows(server, host.clock.now());
}

function* serverRows({ registry, registrar }: MapServer, now: number): Generator<RegistrationRow> {
  for (const { eid, from, why } of [...registrar.admission.refusals.values()]) {
    const row = { ...recordRow(mapping(eid, 0)), action: null };
    yield {
      ...row,
      role: "server",
      peer: `${from}`,
      state: "refused",
      transport: null,
      reason: why,
    };
  }
  for (const slot of registry.table.slots()) {
    yield* registry.rowsOf(slot).map((row): RegistrationRow => {
      const { address, site, identity } = registry.registrantOf(row)!;
      const expiry = registry.expiryOf(row);
      const leased = registry.leaseOf(row) !== undefined;
      return {
        ...recordRow(registry.recordOf(row)),
        role: "server",
        peer: address?.toString() ?? null,
        state: !address ? "static" : leased && expiry < Infinity ? "held" : "registered",
        copied: registry.isCopy(row),
        in_use: registry.answering(slot).includes(row),
        transport: !address || registry.isRestored(row) ? null : leased ? "tcp" : "udp",
        reason: null,
        site,
        xtr_id: identity && toHex(identity.xtrId),
        site_id: identity?.siteId.toString(),
        expires_in: expiry < Infinity ? seconds(expiry - now) : undefined,
      };
    });
  }
}

export function familyName({ afi }: Group): string {
  return `ipv${familyOfAfi(afi)}`;
}

export function* memberRows({ etr, server }: Agent): Generator<MemberRow> {
  const sets = [
    ...Array.from(server?.membership.sets.values() ?? [], (set) => ({ set, from: null })),
    ...etr.links.flatMap(({ members, settings }) =>
      Array.from(members.subscriptions.values(), (set) => ({ set, from: `${settings.address}` }))
    ),
  ];
  for (const { set: { group, members }, from } of sets) {
    for (
      const { rloc, siteId } of [...members.values()].sort((a, b) =>
        compareAddresses(a.rloc, b.rloc)
      )
    ) {
      yield {
        instance: group.instance,
        family: familyName(group),
        rloc: `${rloc}`,
        site_id: `${siteId}`,
        map_server: from,
      };
    }
  }
}

export function drainRow({ drainCounters, host }: Agent): DrainRow {
  const now = host.clock.now();
  return {
    since: since(now, drainCounters?.since),
    sources: (drainCounters?.sources ?? []).map(({ kind, from, count, lastAt }) => ({
      kind,
      from: from ? `${from}` : null,
      count,
      last_seen: seconds(now - lastAt),
    })),
  };
}
