/** What can be wrong with the way of the packets: dead locators and tunnels, and losses that go on. */

import { counted } from "../../host/counts.ts";
import { DROP_REASONS, type DropReason } from "../../host/stats.ts";
import type { Problem } from "../problem.ts";
import type { AgentStatus, Facts } from "../status.ts";
import { some, type Symptom } from "./symptom.ts";

const RESOLVING = 'check the resolvers, and try "itr-agent lookup" for the destination';
const OPENING =
  "open UDP 4341 in each firewall on the way, and use the same data_port at both ends";

/** The reasons that tell of a fault when they go on. The others are the senders' business. */
const GRAVE: Partial<Record<DropReason, [Problem["severity"], remedy: string]>> = {
  no_proxy_etr: ["error", "list a Proxy-ETR in proxy_etrs"],
  no_tun: ["error", "add [tun], or name the site's xTR as the locator in [[database]]"],
  unresolved: ["error", RESOLVING],
  hold_queue_full: ["error", RESOLVING],
  unregistered: [
    "warning",
    `start that site's router, or run "itr-agent doctor" there; "itr-agent trace" names the destinations`,
  ],
  no_resolver: ["error", "add [[resolvers]]"],
  proxy_loop: ["error", "do not let two routers be each other's Proxy-ETR"],
  path_loop: ["error", "mend the explicit locator path at the site that registers it"],
  send_failed: ["warning", "check the routes and the firewall of this machine"],
  internal_error: ["warning", "report the log's lines about it"],
  no_locator: [
    "warning",
    '"itr-agent cache" shows the locators; one needs a priority below 255 and the family of an rloc',
  ],
  untrusted_source: [
    "warning",
    'list your xTR in xtr.addresses, and all of your site in [[database]]; "itr-agent trace" shows what is dropped',
  ],
  not_member: [
    "warning",
    "if the sender is yours, have it register with the Map-Server, or list it in server.members there",
  ],
  address_mismatch: ["warning", "add the address that the log names to peers.allow"],
  table_full: ["warning", "raise the limit that is reached, in [limits], [bulk] or [server]"],
  connection_limit: ["warning", "raise server.max_sessions, or find out who connects so often"],
  rate_limited: ["warning", "raise the rates in [limits] or [bulk], or find out who asks so often"],
};

export function* lossSymptoms(facts: Facts): Generator<Symptom> {
  const { steady_losses = [], cache, host_problems = [] } = facts;
  const memory = host_problems.find(({ check }) => check === "memory");
  for (const { reason, example } of steady_losses) {
    if (reason === "evicted") {
      yield {
        check: "cache",
        severity: "warning",
        summary: "The map-cache is full",
        message: `the map-cache is full ${
          memory ? "for lack of memory" : `at ${counted(cache.max_entries, "entry", "entries")}`
        }, and keeps evicting`,
        remedy: memory?.remedy ?? "raise cache.max_entries, and restart",
      };
    }
    const grave = GRAVE[reason as DropReason];
    if (!grave) continue;
    const where = example ? `, as ${reason === "send_failed" ? "to" : "with"} ${example}` : "";
    yield {
      check: "drops",
      subject: reason,
      severity: grave[0],
      summary: `Traffic keeps being dropped (${reason})`,
      message: `keeps dropping traffic (${reason}): ${DROP_REASONS[reason as DropReason]}${where}`,
      remedy: grave[1],
      logged: reason === "send_failed" || reason === "internal_error" ? "coming" : undefined,
    };
  }
}

/** Warnings, since it may be only the probes that are filtered. */
export function* locatorSymptoms(status: AgentStatus): Generator<Symptom> {
  const { locators_down, proxy_etrs_down = [] } = status;
  const common = { severity: "warning", logged: "both" } as const;
  const down = locators_down.filter((each) =>
    !proxy_etrs_down.some(({ address }) => address === each)
  );
  if (down.length > 0) {
    const verb = down.length > 1 ? "do" : "does";
    yield {
      ...common,
      check: "probes",
      summary: `${counted(down.length, "locator")} in use ${verb} not answer probes`,
      message: `${some(down)} ${verb} not answer RLOC-probes`,
      remedy: "check the far site's router, and that the control port is open to it",
    };
  }
  for (const { address, ever_answered } of proxy_etrs_down) {
    const silence = ever_answered ? "no longer answers" : "has never answered";
    yield {
      ...common,
      check: "proxy-etr",
      subject: address,
      summary: `Proxy-ETR ${address} ${silence} probes`,
      message: `${address} ${silence} RLOC-probes, so non-LISP traffic may be lost there`,
      remedy: ever_answered
        ? "check that it runs, or list another in proxy_etrs"
        : "check that address in proxy_etrs; if it is right, have it answer probes, or set probing.enabled = false",
    };
  }
}

export function* tunnelSymptoms(status: AgentStatus): Generator<Symptom> {
  const { tunnel_faults = [], unheard_senders = [] } = status;
  const shut = tunnel_faults.filter(({ mtu }) => mtu === 0).map(({ address }) => address);
  if (shut.length > 0) {
    const [answers, its] = shut.length > 1 ? ["answer", "their"] : ["answers", "its"];
    yield {
      check: "tunnel",
      subject: "shut",
      severity: "error",
      summary: `No packet reaches ${counted(shut.length, "locator")} in use`,
      message: `${
        some(shut)
      } ${answers} on ${its} control port, but no packet reaches ${its} data port`,
      remedy: OPENING,
    };
  }
  const narrow = tunnel_faults.filter(({ mtu }) => mtu > 0).sort((a, b) => a.mtu - b.mtu);
  if (narrow.length > 0) {
    const limits = narrow.map(({ address, mtu }) => `${mtu} bytes to ${address}`);
    yield {
      check: "tunnel",
      subject: "narrow",
      severity: "warning",
      summary: `Large packets are lost on the way to ${counted(narrow.length, "locator")}`,
      message: `packets are lost without an ICMP error if they are larger than ${some(limits)}`,
      remedy: `mend the MTU on that path or let its ICMP errors through, or set mtu = ${
        narrow[0].mtu
      }`,
    };
  }
  if (unheard_senders.length > 0) {
    const reaches = unheard_senders.length > 1 ? "reach" : "reaches";
    yield {
      check: "tunnel",
      subject: "unheard",
      severity: "warning",
      summary: `The packets of ${counted(unheard_senders.length, "router")} do not arrive`,
      message: `${some(unheard_senders)} ${reaches} the control port here, but not the data port`,
      remedy: OPENING,
    };
  }
}
