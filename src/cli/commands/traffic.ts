/** `traffic`: packets and bytes for each peer and locator, and the busiest prefixes. */

import { queryAll } from "../../control/client.ts";
import type { AddressTraffic, PrefixTraffic, TrafficRow } from "../../control/traffic.ts";
import { count, counted } from "../../host/counts.ts";
import { sleep } from "../../io/real-clock.ts";
import type { Amount } from "../../itr/forwarding/traffic/by-address.ts";
import { checkedSocket, fetchStatus } from "../daemon-status.ts";
import { ago, eidText, size, span } from "../format.ts";
import { Failure, print, printJson, write } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";
import { type Column, tableText } from "../table.ts";

interface Report {
  /** The time that was measured; null for all since the daemon started. */
  readonly seconds: number | null;
  readonly peers: AddressTraffic[];
  readonly locators: AddressTraffic[];
  readonly prefixes: PrefixTraffic[];
}

type Sample = { readonly at: number; readonly pid: number; readonly rows: TrafficRow[] };

const DEFAULT_PREFIXES = 20;

export async function traffic(
  options: QueryOptions & { top?: number; interval?: number },
): Promise<void> {
  const { top, interval } = options;
  const socket = await checkedSocket(options);
  const { rows, seconds } = interval === undefined
    ? { rows: await queryAll<TrafficRow>(socket, "traffic"), seconds: null }
    : await measure(socket, interval);
  const sorted = rows.filter((row) => bytesOf(row) > 0).sort((a, b) => bytesOf(b) - bytesOf(a));
  const busiest = <R>(wanted: TrafficRow["kind"], limit = Infinity): R[] =>
    sorted.filter(({ kind }) => kind === wanted).slice(0, limit)
      .map(({ kind: _, ...row }) => row as R);
  const report: Report = {
    seconds,
    peers: busiest("peer", top),
    locators: busiest("locator", top),
    prefixes: busiest("prefix", top ?? DEFAULT_PREFIXES),
  };
  if (options.json) return printJson(report);
  const time = seconds === null ? "since the daemon started" : `in ${span(seconds)}`;
  if (sorted.length === 0) return print(`No packet has passed ${time}.`);
  write([`Traffic ${time}:\n`, ...tablesOf(report)].join("\n"));
  if (seconds === null && report.prefixes.length > 0) {
    print("A prefix counts only since its mapping came into the cache.");
  }
  const hidden = sorted.length - report.peers.length - report.locators.length -
    report.prefixes.length;
  if (hidden > 0) print(`\n${counted(hidden, "more row")}; a larger --top shows more.`);
}

function bytesOf(row: TrafficRow): number {
  return row.kind === "prefix" ? row.bytes : row.sent.bytes + row.received.bytes;
}

async function measure(
  socket: string,
  interval: number,
): Promise<{ rows: TrafficRow[]; seconds: number }> {
  const sample = async (): Promise<Sample> => {
    const { pid } = await fetchStatus(socket);
    return { pid, at: performance.now(), rows: await queryAll<TrafficRow>(socket, "traffic") };
  };
  const first = await sample();
  await sleep(first.at + interval - performance.now());
  const last = await sample();
  if (last.pid !== first.pid) throw new Failure("the daemon was replaced meanwhile; try again");
  const keyOf = (row: TrafficRow): string =>
    row.kind === "prefix" ? eidText(row) : `${row.kind} ${row.address}`;
  const earlier = new Map(first.rows.map((row) => [keyOf(row), row]));
  return {
    rows: last.rows.map((row) => growth(row, earlier.get(keyOf(row)))),
    seconds: Math.round(last.at - first.at) / 1000,
  };
}

function growth(row: TrafficRow, before: TrafficRow | undefined): TrafficRow {
  // A count that has fallen was reset meanwhile.
  const less = (now: Amount, then: Amount): Amount =>
    now.packets < then.packets || now.bytes < then.bytes
      ? now
      : { packets: now.packets - then.packets, bytes: now.bytes - then.bytes };
  if (!before) return row;
  if (row.kind !== "prefix") {
    const { sent, received } = before as AddressTraffic;
    return { ...row, sent: less(row.sent, sent), received: less(row.received, received) };
  }
  const then = before as PrefixTraffic;
  // A changed error bound means that the prefix lost its row meanwhile, so its counts are all new.
  if (row.uncounted_bytes !== then.uncounted_bytes) return row;
  return { ...row, ...less(row, then), uncounted_bytes: 0 };
}

function tablesOf({ seconds, peers, locators, prefixes }: Report): string[] {
  const rate = <R>(bytes: (row: R) => number): Column<R>[] =>
    seconds === null ? [] : [["RATE", (row) => `${size(bytes(row) * 8 / seconds, "bit")}/s`]];
  const way = (title: string, name: "sent" | "received"): Column<AddressTraffic>[] => [
    [title, (row) => count(row[name].packets)],
    ["BYTES", (row) => size(row[name].bytes)],
    ...rate<AddressTraffic>((row) => row[name].bytes),
  ];
  const byAddress = (title: string, rows: AddressTraffic[]): string | false =>
    rows.length > 0 && tableText([
      [title, ({ address }) => address ?? "other"],
      ...way("PACKETS TO", "sent"),
      ...way("PACKETS FROM", "received"),
      ...seconds === null ? [["LAST", (row: AddressTraffic) => ago(row.last_seen)] as const] : [],
    ], rows);
  const inexact: Column<PrefixTraffic>[] = prefixes.some((row) => row.uncounted_bytes > 0)
    ? [["UNCOUNTED AT MOST", (row) => size(row.uncounted_bytes)]]
    : [];
  return [
    byAddress("PEER", peers),
    byAddress("LOCATOR", locators),
    prefixes.length > 0 && tableText([
      ["PREFIX", eidText],
      ["PACKETS TO", ({ packets }) => count(packets)],
      ["BYTES", ({ bytes }) => size(bytes)],
      ...rate<PrefixTraffic>(({ bytes }) => bytes),
      ...inexact,
    ], prefixes),
  ].filter((table) => table !== false);
}
