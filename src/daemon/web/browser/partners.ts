/** The tables of what the agent depends on. A role that has no such thing gets no table. */

import { count, counted } from "../../../host/counts.ts";
import type { Report } from "../report.ts";
import { type Content, type Tag, tag } from "./dom.ts";
import { forwards } from "./overview.ts";
import { address, badge, card, type Column, note, table, type Tone } from "./widgets.ts";
import { ago, duration } from "./words.ts";

export function partners(report: Report): Tag {
  const cards = [peers, resolvers, mapServers, uplinks, recovery].map((each) => each(report));
  return tag("div", { class: "partners" }, cards);
}

/** A state that is not listed is bad: a new one must not look well by default. */
export function state(name: string): Tag {
  const tones: [Tone, string[]][] = [
    ["good", ["ready", "up", "active", "copied", "following", "session up", "present"]],
    ["busy", ["recovering", "candidate", "settling", "tentative", "trying", "copying", "waiting"]],
    ["warning", ["suspect", "unsigned", "declined", "retrying", "refused"]],
    ["unknown", ["not heard yet", "periodic", "elsewhere"]],
  ];
  return badge(tones.find(([, names]) => names.includes(name))?.[0] ?? "bad", name);
}

/** A table whose rows start with an address and a state. */
export function stateTable<Row extends { address: string }>(
  rows: Row[],
  stateOf: (row: Row) => string,
  ...columns: Column<Row>[]
): Tag {
  return table(
    rows,
    ["Address", (row) => address(row.address)],
    ["State", (row) => state(stateOf(row))],
    ...columns,
  );
}

export function peers({ roles, peers: rows }: Report): Content {
  if (!roles.includes("peer")) return undefined;
  if (rows.length === 0) {
    return card(
      "Peers",
      "",
      note("No peer is known, so none would carry traffic during a restart."),
    );
  }
  const ready = rows.filter(({ state }) => state === "ready").length;
  return card(
    "Peers",
    `${count(ready)} of ${count(rows.length)} ready`,
    stateTable(
      rows,
      ({ state }) => state,
      ["Last seen", ({ last_seen }) => ago(last_seen), "number"],
      ["RTT", ({ rtt_ms }) => rtt_ms === null ? "–" : `${rtt_ms.toFixed(1)} ms`, "number"],
      ["Redirected", ({ redirected }) => count(redirected), "number"],
    ),
  );
}

export function resolvers({ resolvers: rows }: Report): Content {
  const subscribed: Column<typeof rows[number]> = [
    "Subscriptions",
    ({ subscriptions: each }) =>
      !each ? "–" : each.state === "active" ? `${count(each.count)} active` : state(each.state),
    "number",
  ];
  return rows.length > 0 && card(
    "Resolvers",
    "",
    stateTable(
      rows,
      ({ state, last_seen }) => state === "up" && last_seen === null ? "not heard yet" : state,
      ["Last answer", ({ last_seen }) => ago(last_seen), "number"],
      ...rows.some(({ subscriptions }) => subscriptions) ? [subscribed] : [],
    ),
  );
}

export function mapServers({ map_servers: rows }: Report): Content {
  return rows.length > 0 && card(
    "Map-Servers",
    "",
    stateTable(
      rows,
      ({ unanswered, rejected, transport }) => {
        if (unanswered) return "unconfirmed";
        return rejected ? "rejected" : transport === "tcp" ? "session up" : "periodic";
      },
      ["Prefixes", ({ prefixes }) => count(prefixes), "number"],
      ["Rejected", ({ rejected }) => count(rejected), "number"],
      ["Unconfirmed", ({ unconfirmed }) => count(unconfirmed), "number"],
    ),
  );
}

export function uplinks({ uplinks: rows, service_addresses: shared }: Report): Content {
  return [
    card(
      "Uplinks",
      "",
      stateTable(
        rows,
        ({ state }) => state,
        ["Interface", (row) => row.interface ?? "–"],
        ["MTU", ({ mtu }) => `${mtu}`, "number"],
      ),
    ),
    shared.length > 0 &&
    card(
      "Service addresses",
      "",
      stateTable(shared, ({ present }) => present ? "present" : "elsewhere"),
    ),
  ];
}

export function recovery(report: Report): Content {
  const { seconds, sources } = report.recovery;
  if (!forwards(report) && sources.length === 0) return undefined;
  // Each peer is a source, and most of them only wait for their turn.
  const idle = sources.filter(({ state, failed }) => state === "waiting" && !failed);
  const rows = sources.filter((each) => !idle.includes(each));
  const copying = rows.some(({ state }) => state === "copying");
  const took = seconds === null
    ? ""
    : `took ${seconds < 1 ? `${Math.ceil(seconds * 1000)} ms` : duration(seconds)}`;
  return card(
    "Recovery",
    copying ? "copying now" : took,
    // No source says how much is to come.
    copying && tag("progress", { "aria-label": "A copy is under way" }),
    rows.length > 0 && stateTable(
      rows,
      ({ state, failed }) => state === "waiting" && failed ? "retrying" : state,
      ["Source", ({ kind }) => kind],
      ["Records", ({ records }) => count(records), "number"],
      ...rows.some(({ retry_in }) => retry_in !== null)
        ? [
          [
            "Next try",
            ({ retry_in }) => retry_in === null ? "–" : `in ${duration(retry_in)}`,
            "number",
          ] satisfies Column<typeof rows[number]>,
        ]
        : [],
    ),
    idle.length > 0 &&
      note(`${counted(idle.length, "source waits", "sources wait")} to be copied.`),
    sources.length === 0 &&
      note(
        "There is no peer or resolver to copy from, so the map-cache fills as traffic needs it.",
      ),
  );
}
