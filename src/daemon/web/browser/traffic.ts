/** The plots of traffic and drops. */

import { count } from "../../../host/counts.ts";
import type { Plotted } from "../history.ts";
import type { Report } from "../report.ts";
import { type Tag, tag } from "./dom.ts";
import { forwards } from "./overview.ts";
import { type Frame, type Line, type Plot, plot } from "./plot.ts";
import { totalOf } from "./timeline.ts";
import { card, table } from "./widgets.ts";

export function traffic(report: Report, frame: Frame): Tag {
  const rates = (
    title: string,
    unit: Plot["unit"],
    factor: number,
    all: Record<string, Plotted[]>,
  ): Tag => {
    const lines = Object.entries(all).map(([label, names], pen) => ({ label, names, pen }))
      .filter(({ names }) => totalOf(frame.intervals, names) > 0);
    return card(title, "", plot(frame, { unit, factor, lines, empty: "No traffic" }));
  };
  return tag(
    "div",
    { class: "plots" },
    forwards(report) && [
      rates("Packets", ["packets per second", "pkt/s"], 1, {
        "encapsulated": ["encapsulated"],
        "delivered": ["delivered"],
        "redirected to a peer": ["redirected"],
        "relayed for a peer": ["relayed"],
        "non-LISP": ["native"],
      }),
      rates("Throughput", ["bits per second, inside the tunnels", "bit/s"], 8, {
        encapsulated: ["encapsulated_bytes"],
        delivered: ["delivered_bytes"],
      }),
    ],
    rates("Control messages", ["messages per second", "msg/s"], 1, {
      "Map-Requests sent": ["map_requests_sent"],
      "Map-Requests answered": ["map_requests_answered"],
      "Map-Requests passed on": ["map_requests_forwarded"],
      "registrations received": ["map_registers_received", "reliable_registrations_received"],
    }),
    card(
      "Drops",
      "",
      plot(frame, {
        unit: ["packets and messages per second", "/s"],
        lines: dropLines(frame),
        empty: "No drops",
      }),
    ),
    report.history.dropped.length > 0 && dropReasons(report, frame),
  );
}

/** The most frequent reasons, in an order that does not change with their counts, and the rest. */
export function dropLines({ intervals }: Frame): Line[] {
  const pens = 5;
  const total = (reason: string): number => totalOf(intervals, [reason]);
  const reasons = [...new Set(intervals.flatMap(({ reasons }) => reasons))]
    .filter((reason) => total(reason) > 0).sort((a, b) => total(b) - total(a));
  const rest = reasons.length > pens ? reasons.splice(pens - 1) : [];
  const lines = reasons.sort().map((reason, pen) => ({ label: reason, names: [reason], pen }));
  return rest.length > 0
    ? [...lines, { label: "other reasons", names: rest, pen: pens - 1 }]
    : lines;
}

export function dropReasons({ history, run }: Report, { intervals, span }: Frame): Tag {
  const own = intervals.filter((each) => each.run === run);
  const rows = history.dropped.map((each) => ({ ...each, recent: totalOf(own, [each.reason]) }))
    .sort((a, b) => b.recent - a.recent || b.count - a.count);
  return card(
    "Drop reasons",
    "since this daemon started",
    table(
      rows,
      ["Reason", ({ reason }) => tag("code", {}, reason)],
      ["Because", ({ because }) => because, "prose"],
      [`Last ${span / 60_000} min`, ({ recent }) => count(recent), "number"],
      ["In all", (row) => count(row.count), "number"],
    ),
  );
}
