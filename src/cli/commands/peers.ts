/** `peers`: the ITR-PEER-LIST. */

import { queryAll } from "../../control/client.ts";
import type { PeerRow } from "../../control/rows.ts";
import { count } from "../../host/counts.ts";
import { endpoint, parseAddress } from "../../wire/text.ts";
import { checkedSocket } from "../daemon-status.ts";
import { ago, amountText, size } from "../format.ts";
import { Failure } from "../output.ts";
import type { QueryOptions } from "../query-options.ts";
import { alignedLines, type Column, tableText } from "../table.ts";
import { show } from "../watch.ts";

export const PEER_COLUMNS: readonly Column<PeerRow>[] = [
  ["ADDRESS", ({ address }) => address],
  ["STATE", ({ state }) => state],
  ["SYNC", ({ sync }) => sync ? `${sync.protocol} ${endpoint(sync.address, sync.port)}` : "-"],
  ["LAST SEEN", ({ last_seen }) => ago(last_seen)],
  ["RTT", ({ rtt_ms }) => rtt_ms === null ? "-" : `${rtt_ms.toFixed(1)} ms`],
  ["REDIRECTED", ({ redirected }) => count(redirected)],
];

/** These columns follow REDIRECTED, so the first BYTES is that of the redirected packets. */
const TRAFFIC_COLUMNS: readonly Column<PeerRow>[] = [
  ["BYTES", ({ sent }) => size(sent.bytes)],
  ["RECEIVED", ({ received }) => count(received.packets)],
  ["BYTES", ({ received }) => size(received.bytes)],
];

export async function peers(address: string | undefined, options: QueryOptions): Promise<void> {
  const wanted = address === undefined ? undefined : `${parseAddress(address)}`;
  const socket = await checkedSocket(options);
  return show({
    fetch: async () => {
      const rows = (await queryAll<PeerRow>(socket, "peers")).filter((row) =>
        !wanted || row.address === wanted
      );
      if (wanted && rows.length === 0) throw new Failure(`${wanted} is not in the ITR-PEER-LIST`);
      return rows;
    },
    text: (rows) => wanted ? detail(rows[0]) : table(rows),
    failedFirst: (rows) => rows.toSorted((a, b) => Number(hasFailed(b)) - Number(hasFailed(a))),
  }, options);
}

function hasFailed({ state }: PeerRow): boolean {
  return state === "down" || state === "unreachable";
}

/** Peers pass no packets until something fails, so their traffic is shown only then. */
function table(rows: PeerRow[]): string {
  const used = rows.some(({ sent, received }) => sent.packets || received.packets);
  return tableText(used ? [...PEER_COLUMNS, ...TRAFFIC_COLUMNS] : PEER_COLUMNS, rows);
}

function detail(peer: PeerRow): string {
  const fields = PEER_COLUMNS.map(([title, cell]) => [title.toLowerCase(), cell(peer)]);
  const { sent, received } = peer;
  fields.push(["sent", amountText(sent)], ["received", amountText(received)]);
  return alignedLines([...fields, ["cache copy", peer.copy ?? "-"]]);
}
