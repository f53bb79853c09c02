/** What can be wrong with the resolvers and Map-Servers that an agent uses, and with its own. */

import { counted } from "../../host/counts.ts";
import { REPLAYED } from "../../server/admission.ts";
import { quote } from "../../wire/text.ts";
import type { AgentStatus } from "../status.ts";
import { parted, some, type Symptom } from "./symptom.ts";

/** Seconds for which a subscription that found no room counts. */
const CROWD_MEMORY = 30;

export function* resolverSymptoms({ resolvers, cache }: AgentStatus): Generator<Symptom> {
  const none = resolvers.every(({ state }) => state === "down");
  for (const { address, state, subscriptions: each } of resolvers) {
    if (state === "down") {
      const stale = cache.serving_stale ? ", so expired mappings stay in use" : "";
      yield {
        check: "resolver",
        subject: address,
        severity: none ? "error" : "warning",
        summary: `Resolver ${address} does not answer`,
        message: `${address} does not answer${stale}`,
        remedy: "check that it runs, and that its UDP port is open both ways",
        logged: "both",
      };
    } else if (each?.problem && each.state !== "unsigned") {
      yield {
        check: "subscribe",
        subject: address,
        severity: "warning",
        summary: `Resolver ${address} publishes no changes to this agent`,
        ...parted(`${address}: ${each.problem}`),
        logged: "both",
      };
    }
  }
}

export function* registrationSymptoms({ map_servers }: AgentStatus): Generator<Symptom> {
  // While one Map-Server has it all, the site can be found.
  const severity = map_servers.every(({ problem, rejected }) => problem || rejected > 0)
    ? "error"
    : "warning";
  for (const link of map_servers) {
    const { address, unconfirmed, problem, rejected, session_problem } = link;
    const check = "map-server";
    if (problem) {
      const what = unconfirmed ? counted(unconfirmed, "prefix", "prefixes") : "this member";
      yield {
        check,
        subject: address,
        severity,
        summary: `Map-Server ${address} does not confirm the registration`,
        ...parted(`${address} leaves ${what} unconfirmed, ${problem}`),
        logged: "both",
      };
    } else if (session_problem) {
      yield {
        check: "session",
        subject: address,
        severity: "warning",
        summary: `There is no session with Map-Server ${address}`,
        message: `${address} answers over UDP, but its sessions fail: ${session_problem}`,
        remedy:
          "open its TCP port, compare [[tcp_auth]] and its max_sessions, or set reliable = false",
        logged: "both",
      };
    }
    if (rejected > 0) {
      const message = `${address} rejects ${counted(rejected, "prefix", "prefixes")}`;
      yield {
        check,
        subject: `${address} rejects`,
        severity,
        summary: `Map-Server ${message}`,
        message,
        remedy: `"itr-agent registrations" says why; mend [[database]] here, or the site there`,
        logged: "coming",
      };
    }
    const refused = link.membership.find(({ state }) => state === "refused");
    if (!refused) continue;
    yield {
      check: "membership",
      subject: address,
      severity: "warning",
      summary: `Map-Server ${address} refuses to list the members`,
      message:
        `${address} refuses the membership of instance ${refused.instance}: ${refused.problem}`,
      remedy: "set server.membership = true there, or membership = false here",
      logged: "coming",
    };
  }
}

/** All are warnings: anybody can send what is refused, and the ETR has the error. */
export function* serverSymptoms({ server_faults: server }: AgentStatus): Generator<Symptom> {
  if (!server) return;
  if (server.refusing) {
    const { count, eid, from, reason } = server.refusing;
    const refuses = `refuses ${counted(count, "registration")}`;
    yield {
      check: "registrations",
      severity: "warning",
      summary: `This Map-Server ${refuses}`,
      message: `${refuses}${count > 1 ? ", such as" : ","} ${eid} from ${from}: ${reason}`,
      remedy: reason === REPLAYED
        ? "set that ETR's clock right and give it an xtr_id of its own, or switch the site's replay_protection off"
        : `mend the site here, or that ETR's config; "itr-agent registrations" lists all`,
      logged: "coming",
    };
  }
  if (server.vacant_sites.length > 0) {
    const names = some(server.vacant_sites.map(quote));
    yield {
      check: "unregistered",
      severity: "warning",
      summary: `This Map-Server is asked for ${
        counted(server.vacant_sites.length, "site")
      } with no registration`,
      message: `nothing is registered for ${
        server.vacant_sites.length > 1 ? "sites" : "site"
      } ${names}, so ITRs cannot tunnel to its hosts`,
      remedy: 'start its router, or run "itr-agent doctor" there',
    };
  }
  if ((server.last_crowded ?? Infinity) < CROWD_MEMORY) {
    yield {
      check: "subscriptions",
      severity: "warning",
      summary: "This Map-Server has no room for more subscriptions",
      message: "subscriptions are declined for lack of room, so some changes are not published",
      remedy: "raise max_subscriptions",
      logged: "coming",
    };
  }
  for (const { address, problem } of server.lost_siblings) {
    yield {
      check: "sibling",
      subject: address,
      severity: "warning",
      summary: `Sibling ${address} would give no copy after a restart`,
      message: `sibling ${address} gives no copy: ${problem}`,
      remedy:
        "check that it runs, that its TCP port is open, and that its server.siblings lists this one",
    };
  }
}
