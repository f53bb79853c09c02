/** What `doctor` learns by asking the configured resolvers and the peers. */

import type { Config } from "../../../config/schema.ts";
import { wrongKeySenders } from "../../../control/health/peers.ts";
import { type Problem, problem } from "../../../control/health/problem.ts";
import type { PeerRow } from "../../../control/rows.ts";
import type { Status } from "../../../control/status-fields.ts";
import { type Host, ownAddress, randomNonce } from "../../../host/host.ts";
import { sleep } from "../../../io/real-clock.ts";
import { HEALTH_EID } from "../../../itr/resolving/resolver.ts";
import type { PeerSettings, ResolverSettings } from "../../../itr/settings.ts";
import { type Address, isAmong } from "../../../wire/address.ts";
import { attempt, WireError } from "../../../wire/bytes.ts";
import { decodeMapSolicit, encodeMapSolicit, PROTOCOL_TCP } from "../../../wire/map-solicit.ts";
import { parseAddress } from "../../../wire/text.ts";
import { DEFAULT_BULK_TYPE } from "../../../wire/types.ts";
import type { Client } from "../../client.ts";
import { ask } from "../lookup.ts";
import { ok, type Outcome } from "./outcome.ts";

const RESOLVER_WAIT = 2000;
const SOLICIT_ROUNDS = 3;
const ROUND_TIME = 250;

/** A resolver that the daemon has found dead is not waited for. */
export async function checkResolvers(
  client: Client,
  resolvers: readonly ResolverSettings[],
  status?: Status,
): Promise<Outcome[]> {
  const dead = status?.resolvers.filter(({ state }) => state === "down") ?? [];
  const asked = resolvers.filter(({ address }) =>
    !dead.some((each) => each.address === `${address}`)
  );
  const answers = await Promise.all(asked.map((to) => ask(client, to, HEALTH_EID, RESOLVER_WAIT)));
  const hasBackup = answers.some(Boolean);
  return asked.map(({ address, port }, index) => {
    const answer = answers[index];
    if (answer) return ok("resolver", `${address} answers in ${answer.rtt.toFixed(1)} ms`);
    const remedy = `check that it runs, and that UDP port ${port} is open both ways`;
    return problem("resolver_down", `${address} does not answer`, { address, hasBackup, remedy });
  });
}

/** `known` is the daemon's list of peers. A peer that the daemon reports is not reported again. */
export async function checkPeers(
  client: Client,
  config: Config,
  settings: PeerSettings | undefined,
  known: readonly PeerRow[],
  status?: Status,
): Promise<Outcome[]> {
  if (!settings) return [];
  const port = config.control_port;
  const listed = known.filter(({ state }) => state !== "candidate" && state !== "down")
    .map(({ address }) => parseAddress(address));
  const targets = [...settings.static, ...listed].filter((each) => !isAmong(config.rloc, each));
  const solicit = (to: readonly Address[]): Promise<Set<string>> =>
    whoAnswers(client, settings, port, status?.ready ?? false, to);
  const [direct, byGroup] = await Promise.all([solicit(targets), solicit(settings.groups)]);
  const answering = direct.union(byGroup);
  const judged = new Set([
    ...status?.problems.filter(({ check }) => check === "peer").map(({ address }) => address) ?? [],
    ...status ? wrongKeySenders(status) : [],
  ]);
  const silent = new Set(targets.map(String)).difference(answering).difference(judged);
  const outcomes: Outcome[] = [
    ...Array.from(answering, (address) => ok("peer", `${address} answers, with our key`)),
    ...await Promise.all(Array.from(silent, (address) => whySilent(client.host, address, port))),
  ];
  if (settings.groups.length === 0) return outcomes;

  const groups = settings.groups.join(" and ");
  const unreached = [...direct.difference(byGroup)].join(", ");
  if (unreached) {
    outcomes.push(problem("multicast_filtered", `${groups} does not arrive at ${unreached}`));
  } else if (byGroup.size > 0) outcomes.push(ok("multicast", `${groups} arrives`));
  else if (outcomes.length + judged.size === 0) {
    outcomes.push(problem("multicast_unanswered", `no peer answers on ${groups}`));
  }
  return outcomes;
}

async function whySilent(host: Host, address: string, port: number): Promise<Problem> {
  if (await listens(host, parseAddress(address), port)) {
    const message = `${address} runs but ignores us, so it probably has another key`;
    return problem("peer_wrong_key", message);
  }
  const remedy = `start its agent, and open UDP port ${port} to it`;
  return problem("peer_down", `${address} does not answer`, { address, remedy });
}

/** The Map-Solicits carry the daemon's own D bit, so that peers keep redirecting to the daemon. */
async function whoAnswers(
  { host, listeners }: Client,
  { keys, type }: PeerSettings,
  port: number,
  ready: boolean,
  targets: readonly Address[],
): Promise<Set<string>> {
  const nonce = randomNonce(host);
  const found = new Set<string>();
  listeners.add((bytes, from) => {
    const reply = attempt(() => decodeMapSolicit(bytes));
    if (reply instanceof WireError || !reply.reply || reply.nonce !== nonce) return;
    if (keys.some((key) => key.verifies(bytes, reply.auth))) found.add(`${from}`);
  });
  for (let round = 0; round < SOLICIT_ROUNDS && targets.length > 0; round++) {
    for (const to of targets) {
      const sync = { address: ownAddress(host, to), port, protocol: PROTOCOL_TCP };
      const request = { type, reply: false, ready, nonce, auth: keys[0].blank(), sync, peers: [] };
      host.send(keys[0].sign(encodeMapSolicit(request)), to, port);
    }
    await sleep(ROUND_TIME);
  }
  return found;
}

/** An agent ignores a message with a wrong key, but an open TCP port shows that the agent runs. */
function listens(host: Host, address: Address, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const stream = host.connect(address, port);
    const finish = (open: boolean): void => {
      cancel();
      stream.abort();
      resolve(open);
    };
    const cancel = host.clock.after(SOLICIT_ROUNDS * ROUND_TIME, () => finish(false));
    stream.handler = {
      data: () => finish(true),
      drained: () => finish(true),
      closed: () => finish(false),
    };
    // The first byte of a Map-Bulk-Request. The stream drains only once the connection is up.
    stream.write(Uint8Array.of(DEFAULT_BULK_TYPE << 4));
  });
}
