/** `lookup`: asks a Map-Resolver, as `lig` does. */

import { type RecordRow, recordRow } from "../../control/rows.ts";
import { Timer } from "../../host/clock.ts";
import { ownAddress, randomNonce } from "../../host/host.ts";
import { REQUEST_TIMEOUT } from "../../itr/resolving/resolver.ts";
import type { Address } from "../../wire/address.ts";
import { attempt, WireError } from "../../wire/bytes.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import { decodeMapReply } from "../../wire/map-reply.ts";
import type { Prefix } from "../../wire/prefix.ts";
import type { MappingRecord } from "../../wire/record.ts";
import { MessageType } from "../../wire/types.ts";
import { type Client, type ClientOptions, openClient } from "../client.ts";
import { eidText, locatorsText, ttlText } from "../format.ts";
import { locate } from "../locate.ts";
import { Failure } from "../output.ts";
import { prefixesIn } from "../scope.ts";
import { Listing } from "../table.ts";

export interface Answer {
  readonly from: Address;
  readonly rtt: number;
  readonly records: MappingRecord[];
}

interface AnswerRow extends RecordRow {
  readonly query: string;
  readonly from: string;
  readonly authoritative: boolean;
  readonly rtt_ms: number;
}

/** Requests that are open at once. Each has one record, since some resolvers crash on more. */
const WINDOW = 64;

/** Repeats the request each second. Resolves to undefined if nothing came in time. */
export function ask(
  { host, listeners }: Client,
  to: { address: Address; port: number },
  eid: Prefix,
  timeout: number,
): Promise<Answer | undefined> {
  const { promise, resolve } = Promise.withResolvers<Answer | undefined>();
  const { clock } = host;
  const deadline = clock.now() + timeout;
  const sentAt = new Map<bigint, number>();
  let answer: Answer | undefined;
  const listener = (bytes: Uint8Array, from: Address): void => {
    const reply = bytes[0] >>> 4 === MessageType.mapReply && attempt(() => decodeMapReply(bytes));
    if (!reply || reply instanceof WireError || !sentAt.has(reply.nonce)) return;
    for (const nonce of sentAt.keys()) if (nonce !== reply.nonce) sentAt.delete(nonce);
    answer ??= { from, rtt: clock.now() - sentAt.get(reply.nonce)!, records: [] };
    answer.records.push(...reply.records);
    if (!reply.more) resolve(answer);
  };
  const send = (): void => {
    if (answer || clock.now() >= deadline - 1) return resolve(answer);
    const nonce = randomNonce(host);
    const itrRlocs = [ownAddress(host, to.address)];
    sentAt.set(nonce, clock.now());
    host.send(encodeEcm({ nonce, itrRlocs, eids: [eid] }, host.controlPort), to.address, to.port);
    timer.start(Math.min(REQUEST_TIMEOUT, deadline - clock.now()));
  };
  const timer = new Timer(clock, send);
  listeners.add(listener);
  send();
  return promise.finally(() => {
    timer.stop();
    listeners.delete(listener);
  });
}

export async function lookup(
  texts: string[],
  options: ClientOptions & { resolver: string; instance?: number },
): Promise<void> {
  const eids = prefixesIn(texts, options.instance);
  const resolver = await locate(options.resolver, options);
  await using client = await openClient(resolver.sources, resolver.config);
  const rows: AnswerRow[] = [];
  const unanswered: Prefix[] = [];
  for (let first = 0; first < eids.length; first += WINDOW) {
    const window = eids.slice(first, first + WINDOW);
    const answers = await Promise.all(
      window.map((eid) => ask(client, resolver, eid, options.timeout)),
    );
    answers.forEach((answer, index) => {
      if (!answer) return unanswered.push(window[index]);
      const about = {
        query: `${window[index]}`,
        from: `${answer.from}`,
        rtt_ms: Number(answer.rtt.toFixed(3)),
      };
      for (const record of answer.records) {
        rows.push({ ...recordRow(record), authoritative: record.authoritative, ...about });
      }
    });
  }
  const listing = new Listing<AnswerRow>([
    ["QUERY", ({ query }) => query],
    ["EID", eidText],
    ["TTL", ttlText],
    ["FROM", ({ from, authoritative }) => authoritative ? `${from} (etr)` : from],
    ["RTT", ({ rtt_ms }) => `${rtt_ms.toFixed(1)} ms`],
    ["LOCATORS", locatorsText],
  ], options.json);
  listing.add(rows);
  if (unanswered.length < eids.length) listing.end();
  if (unanswered.length === 0) return;
  throw new Failure(
    `no answer from ${resolver.address} for ${unanswered.join(", ")}, asked from ${
      ownAddress(client.host, resolver.address)
    }; ` +
      "a sidecar answers only its xTR and its peers",
  );
}
