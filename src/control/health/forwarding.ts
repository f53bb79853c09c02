/** What can be wrong on the packets' way: dead locators and tunnels, steady drops, an idle xTR. */

import { counted } from "../../host/counts.ts";
import { DROP_REASONS } from "../../host/stats.ts";
import type { AgentStatus, Facts } from "../status-fields.ts";
import { firstFew, isCode, type Problem, problem } from "./problem.ts";

export function* forwardingProblems(facts: Facts): Generator<Problem> {
  yield* locatorProblems(facts);
  yield* tunnelProblems(facts);
  yield* lossProblems(facts);
  yield* xtrNotes(facts);
}

function* locatorProblems({ locators_down, proxy_etrs_down }: AgentStatus): Generator<Problem> {
  const proxies = proxy_etrs_down.map(({ address }) => address);
  const down = locators_down.filter((address) => !proxies.includes(address));
  if (down.length > 0) {
    const does = down.length > 1 ? "do" : "does";
    yield problem("locator_down", `${firstFew(down)} ${does} not answer RLOC-probes`);
  }
  for (const { address, ever_answered } of proxy_etrs_down) {
    const silence = ever_answered ? "no longer answers" : "has never answered";
    yield problem(
      ever_answered ? "proxy_etr_down" : "proxy_etr_never_answered",
      `${address} ${silence} RLOC-probes, so non-LISP traffic may be lost there`,
      { address },
    );
  }
}

function* tunnelProblems({ tunnel_faults, unheard_senders }: AgentStatus): Generator<Problem> {
  const blocked = tunnel_faults.filter(({ mtu }) => mtu === 0).map(({ address }) => address);
  if (blocked.length > 0) {
    const [answers, its] = blocked.length > 1 ? ["answer", "their"] : ["answers", "its"];
    const what = `${answers} on ${its} control port, but no packet reaches ${its} data port`;
    yield problem("tunnel_blocked", `${firstFew(blocked)} ${what}`);
  }
  const narrow = tunnel_faults.filter(({ mtu }) => mtu > 0).sort((a, b) => a.mtu - b.mtu);
  if (narrow.length > 0) {
    const limits = firstFew(narrow.map(({ address, mtu }) => `${mtu} bytes to ${address}`));
    const message = `packets are lost without an ICMP error if they are larger than ${limits}`;
    yield problem("tunnel_mtu", message, { mtu: narrow[0].mtu });
  }
  if (unheard_senders.length > 0) {
    const reaches = unheard_senders.length > 1 ? "reach" : "reaches";
    const what = `${reaches} the control port here, but not the data port`;
    yield problem("tunnel_inbound_blocked", `${firstFew(unheard_senders)} ${what}`);
  }
}

function* lossProblems({ steady_losses, cache, drops, host_problems }: Facts): Generator<Problem> {
  for (const { reason, example } of steady_losses) {
    if (reason === "evicted") {
      const memory = host_problems.find(({ code }) => code === "memory_short");
      const limit = `at ${counted(cache.max_entries, "entry", "entries")}`;
      const why = memory ? "for lack of memory" : limit;
      const message = `the map-cache is full ${why}, and keeps evicting`;
      yield problem("cache_full", message, { remedy: memory?.remedy });
      continue;
    }
    const code = `drop_${reason}` as const;
    if (!isCode(code)) continue;
    const where = example ? `, as ${reason === "send_failed" ? "to" : "with"} ${example}` : "";
    yield problem(code, `keeps dropping traffic (${reason}): ${DROP_REASONS[reason]}${where}`);
  }
  if (drops.too_big > 0) {
    const packets = counted(drops.too_big, "packet was", "packets were");
    yield problem("packets_too_big", `${packets} too large for the tunnel`);
  }
}

/** Only notes: an xTR that has all it needs may be silent for a day. */
function* xtrNotes(facts: Facts): Generator<Problem> {
  const { xtr, service_addresses, rloc, resolvers, recovery } = facts;
  if (!xtr) return;
  const standsBy = service_addresses.some(({ present }) => !present);
  const sendsPackets = xtr.routers.some(({ packets }) => packets > 0);
  if (xtr.last_seen === null && !standsBy && !sendsPackets) {
    const message = `${xtr.addresses.join(", ")} has never asked this agent for a mapping`;
    yield problem("xtr_silent", message, { agent: service_addresses[0]?.address ?? rloc[0] });
  }
  for (const { address, requests, packets } of xtr.refill ? [] : xtr.routers) {
    if (requests === 0 || packets > 0) continue;
    yield problem(
      "xtr_sends_no_packets",
      `${address} asks for mappings but has sent no packet, so it may drop what it has no mapping for`,
      { address },
    );
  }
  const hearsOfChanges =
    recovery.sources.some(({ kind, state }) => kind === "resolver" && state === "following") ||
    resolvers.some(({ subscriptions }) => subscriptions?.state === "active");
  if (xtr.refill && !hearsOfChanges) {
    yield problem(
      "refill_polled",
      "no resolver announces changes, so refilled mappings are polled, and may be a minute or more late",
    );
  }
}
