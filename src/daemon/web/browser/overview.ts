/** The top of the page: which agent this is, its health, and its main figures. */

import { count, counted } from "../../../host/counts.ts";
import type { Report } from "../report.ts";
import { type Content, type Tag, tag } from "./dom.ts";
import { address, badge, icon, type Tone } from "./widgets.ts";
import { ago, duration, timeOfDay } from "./words.ts";

export interface Verdict {
  readonly tone: Tone;
  readonly headline: string;
  readonly detail: string;
  readonly problems: Report["problems"];
}

export function verdictOf({ healthy, ready, drained, problems }: Report): Verdict {
  const says = (tone: Tone, headline: string, detail: string): Verdict => (
    { tone, headline, detail, problems }
  );
  if (problems.some(({ severity }) => severity === "error")) {
    return says("bad", "Not healthy", "Traffic does not flow as it should.");
  }
  if (drained) return says("warning", "Drained", "An operator has asked traffic to go elsewhere.");
  if (!healthy) return says("warning", "Needs attention", "The next fault may cost traffic.");
  if (!ready) return says("busy", "Recovering", "The agent is not ready yet.");
  return says("good", "Healthy", "The agent is ready, and knows of no problem.");
}

/** `heardAt` is the time of the last answer, if there was one. */
export function silenceVerdict(cause: string, heardAt: number | undefined): Verdict {
  const below = heardAt === undefined
    ? ""
    : ` All below is as it was at ${timeOfDay(heardAt)}, and may no longer be true.`;
  const detail = `${cause}${below} This page keeps trying.`;
  return { tone: "bad", headline: "No answer from the agent", detail, problems: [] };
}

export function masthead(report: Report | undefined): Tag {
  const names: Record<string, string> = { etr: "ETR", server: "Map-Server" };
  const roles = report?.roles.map((role) => names[role] ?? role).join(", ") || "no role";
  return tag(
    "header",
    { class: "masthead" },
    tag("h1", {}, "itr-agent ", report && address(report.rloc[0])),
    report && tag("p", {}, `${roles} · version ${report.version}`),
  );
}

export function health({ tone, headline, detail, problems }: Verdict): Tag {
  const items = problems.map(({ severity, summary }) =>
    tag(
      "li",
      {},
      severity === "error" ? badge("bad", "Error") : badge("warning", "Warning"),
      tag("span", {}, summary),
    )
  );
  // The errors come first, and are never folded away.
  const errors = problems.filter(({ severity }) => severity === "error").length;
  const folded = items.length > 6 ? items.splice(Math.max(4, errors)) : [];
  const more = counted(folded.length, "more warning");
  const doctor = tag("code", {}, "itr-agent doctor");
  return tag(
    "section",
    { id: "health", class: tone, role: "status", "aria-label": "Health" },
    tag("h2", {}, icon(tone), headline),
    tag("p", {}, detail),
    items.length > 0 && [
      tag("ul", {}, items),
      folded.length > 0 && tag("details", {}, tag("summary", {}, more), tag("ul", {}, folded)),
      tag("p", {}, "For the details and the remedies, run ", doctor, " on its machine."),
    ],
  );
}

/** Whether the agent has a map-cache and forwards packets. */
export function forwards({ roles, resolvers }: Report): boolean {
  return resolvers.length > 0 || roles.some((role) => ["peer", "sidecar", "router"].includes(role));
}

export function figures(report: Report): Tag {
  const { ready, drained, uptime, cache, server, supervisor, xtr } = report;
  const figure = (title: string, value: Content, remark: string): Tag =>
    tag(
      "div",
      {},
      tag("dt", {}, title),
      tag("dd", { class: "value" }, value),
      tag("dd", {}, remark),
    );
  const stale = cache.serving_stale ? "; expired ones stay in use" : "";
  return tag(
    "dl",
    { class: "figures" },
    figure(
      "Readiness",
      drained ? "Drained" : ready ? "Ready" : "Not ready",
      `up ${duration(uptime)}`,
    ),
    forwards(report) && [
      figure(
        "Map-cache",
        count(cache.entries),
        `of ${counted(cache.max_entries, "entry", "entries")}${stale}`,
      ),
      figure(
        "Hold queue",
        count(cache.held_packets),
        `${cache.held_packets === 1 ? "packet waits" : "packets wait"} for a mapping`,
      ),
    ],
    xtr && figure("xTR", ago(xtr.last_seen), "its last Map-Request"),
    server && [
      figure("Registrations", count(server.registrations), `${count(server.refused)} refused`),
      figure("Sessions", count(server.sessions), "with ETRs, over TCP"),
    ],
    supervisor &&
      figure(
        "Spare daemon",
        supervisor.spare ? "Ready" : "None",
        `${counted(supervisor.crashes, "crash", "crashes")} so far`,
      ),
  );
}
