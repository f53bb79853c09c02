/** What `doctor` can learn of the Map-Servers while no daemon runs. No registration changes. */

import { problem, problemFromText } from "../../../control/health/problem.ts";
import { RegisterWriter } from "../../../etr/register-writer.ts";
import type { EtrSettings, MapServerSettings } from "../../../etr/settings.ts";
import { explainSilence } from "../../../etr/silence.ts";
import { counted } from "../../../host/counts.ts";
import { isOwn } from "../../../host/host.ts";
import { sleep } from "../../../io/real-clock.ts";
import { HEALTH_EID } from "../../../itr/resolving/resolver.ts";
import { ALIVE_FILTER } from "../../../server/sibling-watch.ts";
import { BulkClient } from "../../../session/bulk-client.ts";
import { attempt, WireError } from "../../../wire/bytes.ts";
import { encodeFilter } from "../../../wire/filter.ts";
import { decodeMapNotify, isSignedBy } from "../../../wire/map-register.ts";
import { isMapping, type Mapping } from "../../../wire/record.ts";
import { DEFAULT_BULK_TYPE } from "../../../wire/types.ts";
import type { Client } from "../../client.ts";
import { ask } from "../lookup.ts";
import { ok, type Outcome } from "./outcome.ts";

const WAIT = 2000;
const TRIES = 3;
const TRY_TIME = 400;
const MAX_PREFIXES = 8;

export function checkMapServers(client: Client, etr: EtrSettings): Promise<Outcome[]> {
  const others = etr.mapServers.filter(({ address }) => !isOwn(client.host, address));
  return Promise.all(
    others.map((each) => check(client, each, etr.database.slice(0, MAX_PREFIXES))),
  );
}

/**
 * Withdrawing an unregistered prefix changes nothing, but tries the key and the site. This is done
 * only with a Map-Server that speaks Map-Bulk: other makes may store a record whose TTL is 0.
 */
async function check(
  client: Client,
  server: MapServerSettings,
  records: Mapping[],
): Promise<Outcome> {
  const { address, port } = server;
  // Another Map-Server may work, but before a start each is expected to.
  const details = { address, hasBackup: false };
  const [isAgent, ...answers] = await Promise.all([
    speaksBulk(client, server),
    ...[...records.map(({ eid }) => eid), HEALTH_EID].map((eid) => ask(client, server, eid, WAIT)),
  ]);
  if (!isAgent && !answers.some(Boolean)) {
    const remedy = `check that it runs, and that UDP port ${port} is open both ways`;
    return problem("registration_unconfirmed", `${address} does not answer`, {
      ...details,
      remedy,
    });
  }
  const unregistered = records.filter((_, index) =>
    answers[index]?.records.every(({ locators }) => locators.count === 0)
  );
  if (!isAgent || unregistered.length === 0) {
    const message = `${address} answers; the key is not tried, lest a registration change`;
    return problem("site_key_untried", message, { address });
  }
  const refused = await unconfirmed(client, server, unregistered);
  if (refused.length === 0) {
    return ok(
      "map-server",
      `${address} takes the key for ${counted(unregistered.length, "prefix", "prefixes")}`,
    );
  }
  const remedy = refused.length < unregistered.length
    ? "add the prefix to its site there"
    : problemFromText("registration_unconfirmed", explainSilence(server, {}, 0), details).remedy;
  const message = `${address} runs, but would not register ${refused[0].eid}`;
  return problem("registration_unconfirmed", message, { ...details, remedy });
}

function speaksBulk({ host }: Client, server: MapServerSettings): Promise<boolean> {
  return new Promise((resolve) => {
    const settings = { type: DEFAULT_BULK_TYPE, timeout: WAIT };
    const client = new BulkClient(host, settings, server, () => resolve(false));
    client.request([encodeFilter(ALIVE_FILTER)], () => {
      client.close();
      resolve(true);
    });
  });
}

async function unconfirmed(
  { host, listeners }: Client,
  server: MapServerSettings,
  records: Mapping[],
): Promise<Mapping[]> {
  const writer = new RegisterWriter(host, server);
  const open = new Map(records.map((record) => [record.eid.key, { ...record, ttl: 0 }]));
  listeners.add((bytes) => {
    const notify = attempt(() => decodeMapNotify(bytes));
    if (notify instanceof WireError || !writer.issued(notify.nonce)) return;
    if (!isSignedBy(server.key, bytes, notify)) return;
    for (const { eid } of notify.records.filter(isMapping)) open.delete(eid.key);
  });
  for (let tries = 0; tries < TRIES && open.size > 0; tries++) {
    for (const run of writer.pack(open.values())) {
      host.send(writer.write(run, "plain"), server.address, server.port);
    }
    await sleep(TRY_TIME);
  }
  return [...open.values()];
}
