/** `bulk`: fetches mappings over TCP. */

import { type RecordRow, recordRow } from "../../control/rows.ts";
import { BulkClient, endsTransaction } from "../../session/bulk-client.ts";
import { nameOf } from "../../wire/bytes.ts";
import {
  ANY_FILTER,
  describeFilter,
  encodeFilter,
  FOLLOW_FILTER,
  parseFilter,
} from "../../wire/filter.ts";
import { BulkResult, FilterCode } from "../../wire/map-bulk.ts";
import { MAX_RECORDS } from "../../wire/record.ts";
import { endpoint, TextError } from "../../wire/text.ts";
import { DEFAULT_BULK_TYPE } from "../../wire/types.ts";
import { type ClientOptions, openClient } from "../client.ts";
import { counted, eidText, locatorsText, ttlText } from "../format.ts";
import { locate } from "../locate.ts";
import { complain, Failure } from "../output.ts";
import { Listing } from "../table.ts";

/** Progress is shown once a fetch has taken this long, and then as often. */
const PROGRESS_INTERVAL = 1000;

export async function bulk(name: string, texts: string[], options: ClientOptions): Promise<void> {
  for (const filter of texts.map(parseFilter)) {
    if (filter.kind === "bad") throw new TextError(filter.why);
    if (filter.kind === "exact") throw new TextError("+exact is for agents; leave it out");
  }
  const server = await locate(name, options);
  await using sockets = await openClient(server.sources, server.config);
  const columns = [["EID", eidText], ["TTL", ttlText], ["LOCATORS", locatorsText]] as const;
  const listing = new Listing<RecordRow>(columns, options.json);
  const progress = new Progress();
  const follows = texts.includes(FOLLOW_FILTER);
  const where = endpoint(server.address, server.port);
  const problems: string[] = [];
  const done = Promise.withResolvers<void>();
  const giveUp = (why: string): void => {
    problems.push(`cannot fetch from ${where}: ${why}`);
    done.resolve();
  };
  const settings = {
    type: server.config?.bulk.type ?? DEFAULT_BULK_TYPE,
    timeout: options.timeout,
  };
  const client = new BulkClient(sockets.host, settings, server, giveUp);

  const waiting = (texts.length > 0 ? texts : [ANY_FILTER]).map(encodeFilter);
  const requestNext = (): void => {
    const filters = waiting.splice(0, MAX_RECORDS);
    const surplus: Uint8Array[] = [];
    client.request(filters, (reply) => {
      if (reply.result !== BulkResult.SUCCESS) {
        const remedy = reply.result === BulkResult["BULK-PROHIBITED"]
          ? `; add ${server.sources.join(" and ")} to its bulk_allow, or choose another --source`
          : "; try again later";
        return giveUp(nameOf(BulkResult, reply.result) + remedy);
      }
      for (const { code, filter } of reply.filters) {
        if (code === FilterCode["FILTER-MAX"] && surplus.length + 1 < filters.length) {
          surplus.push(filter);
        } else {
          const why = nameOf(FilterCode, code);
          problems.push(`${where} returned "${describeFilter(filter)}": ${why}`);
        }
      }
      listing.add(reply.records.list().map(recordRow));
      if (follows) listing.flush();
      else progress.update(listing.size);
      // Time spent waiting for the reader of the output is not the server's silence.
      client.progressAt = performance.now();
      if (!endsTransaction(reply)) return;
      if (waiting.unshift(...surplus) > 0) requestNext();
      else done.resolve();
    }, follows);
  };
  requestNext();
  await done.promise;
  client.close();
  if (listing.size > 0 || problems.length === 0) listing.end();
  if (problems.length > 0) throw new Failure(problems.join("; "));
  progress.end(listing.size);
}

/** Shows progress on standard error, unless the rows themselves scroll by on the terminal. */
class Progress {
  readonly #startedAt = performance.now();
  #shownAt = this.#startedAt;

  update(records: number): void {
    if (performance.now() - this.#shownAt < PROGRESS_INTERVAL || Deno.stdout.isTerminal()) return;
    this.#shownAt = performance.now();
    complain(this.#text(records), Deno.stderr.isTerminal() ? "\r" : "\n");
  }

  end(records: number): void {
    if (performance.now() - this.#startedAt >= PROGRESS_INTERVAL) {
      complain(`${this.#text(records)}, done`);
    }
  }

  #text(records: number): string {
    return `${counted(records, "record")} in ${
      ((performance.now() - this.#startedAt) / 1000).toFixed(1)
    } s`;
  }
}
