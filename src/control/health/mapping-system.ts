/** What can be wrong with the resolvers and Map-Servers that an agent uses, and with its own. */

import { counted } from "../../host/counts.ts";
import { quote } from "../../wire/text.ts";
import type { AgentStatus } from "../status-fields.ts";
import { FAILED_COPIES } from "./peers.ts";
import { firstFew, type Problem, problem, problemFromText } from "./problem.ts";

/** Seconds for which a subscription that found no room is reported. */
const DECLINED_SUBSCRIPTION_MEMORY = 30;

export function* mappingSystemProblems(status: AgentStatus): Generator<Problem> {
  yield* registrationProblems(status);
  yield* resolverProblems(status);
  yield* serverProblems(status);
}

function* resolverProblems({ resolvers, cache, recovery }: AgentStatus): Generator<Problem> {
  const hasBackup = resolvers.some(({ state }) => state !== "down");
  for (const { address, state, last_seen, subscriptions } of resolvers) {
    if (state === "down") {
      const stale = cache.serving_stale ? ", so expired mappings stay in use" : "";
      yield problem("resolver_down", `${address} does not answer${stale}`, { address, hasBackup });
      continue;
    }
    if (subscriptions?.problem) {
      const signed = subscriptions.state !== "unsigned";
      const code = signed ? "subscription_failed" : "subscription_unsigned";
      yield problemFromText(code, `${address}: ${subscriptions.problem}`, { address });
    }
    const copy = recovery.sources
      .find((each) => each.kind === "resolver" && each.address === address);
    if (!copy?.problem) continue;
    // Many resolvers have no bulk service, so one that has never given a copy is not broken.
    if (!copy.ever_copied) {
      const message = `resolver ${address} has given no copy: ${copy.problem}`;
      if (last_seen !== null) yield problem("resolver_without_bulk", message, { address });
    } else if (copy.failures >= FAILED_COPIES || copy.state === "refused") {
      const message = `cannot copy from resolver ${address}: ${copy.problem}`;
      yield problem("resolver_copy_failed", message, { address });
    }
  }
}

function* registrationProblems({ map_servers }: AgentStatus): Generator<Problem> {
  // While one Map-Server has every prefix, the site can be found.
  const hasBackup = map_servers.some((link) => !link.problem && link.rejected === 0);
  for (const link of map_servers) {
    const { address, unconfirmed, rejected, session_problem } = link;
    if (link.problem) {
      const what = unconfirmed ? counted(unconfirmed, "prefix", "prefixes") : "this member";
      const text = `${address} leaves ${what} unconfirmed, ${link.problem}`;
      yield problemFromText("registration_unconfirmed", text, { address, hasBackup });
    } else if (session_problem) {
      const message = `${address} answers over UDP, but its sessions fail: ${session_problem}`;
      yield problem("session_failed", message, { address });
    }
    if (rejected > 0) {
      const message = `${address} rejects ${counted(rejected, "prefix", "prefixes")}`;
      yield problem("registration_rejected", message, { address, hasBackup });
    }
    const refused = link.membership.find(({ state }) => state === "refused");
    if (refused) {
      const what = `the membership of instance ${refused.instance}: ${refused.problem}`;
      yield problem("membership_refused", `${address} refuses ${what}`, { address });
    }
  }
}

function* serverProblems({ server_faults: server }: AgentStatus): Generator<Problem> {
  if (!server) return;
  if (server.refusing) {
    const { count, eid, from, reason, replayed } = server.refusing;
    const example = `${count > 1 ? ", such as" : ","} ${eid} from ${from}: ${reason}`;
    const code = replayed ? "server_refuses_replay" : "server_refuses";
    yield problem(code, `refuses ${counted(count, "registration")}${example}`);
  }
  const unregistered = server.vacant_sites.map(quote);
  if (unregistered.length > 0) {
    const sites = `${unregistered.length > 1 ? "sites" : "site"} ${firstFew(unregistered)}`;
    const message = `nothing is registered for ${sites}, so ITRs cannot tunnel to its hosts`;
    yield problem("site_unregistered", message);
  }
  if ((server.last_crowded ?? Infinity) < DECLINED_SUBSCRIPTION_MEMORY) {
    yield problem(
      "subscriptions_full",
      "subscriptions are declined for lack of room, so some changes are not published",
    );
  }
  for (const { address, problem: why } of server.lost_siblings) {
    yield problem("sibling_down", `sibling ${address} gives no copy: ${why}`, { address });
  }
}
