/** What `doctor` learns by asking the configured resolvers and the peers. */

import type { Config } from "../../../config/schema.ts";
import { SAME_KEY } from "../../../control/health/peers.ts";
import type { PeerRow } from "../../../control/rows.ts";
import type { Status } from "../../../control/status.ts";
import { type Host, ownAddress, randomNonce } from "../../../host/host.ts";
import { sleep } from "../../../io/real-clock.ts";
import { WRONG_KEY_MEMORY } from "../../../itr/peers/wrong-keys.ts";
import { HEALTH_EID } from "../../../itr/resolving/resolver-set.ts";
import type { PeerSettings, ResolverSettings } from "../../../itr/settings.ts";
import { type Address, isAmong } from "../../../wire/address.ts";
import { attempt, WireError } from "../../../wire/bytes.ts";
import { decodeMapSolicit, encodeMapSolicit, PROTOCOL_TCP } from "../../../wire/map-solicit.ts";
import { parseAddress } from "../../../wire/text.ts";
import { DEFAULT_BULK_TYPE } from "../../../wire/types.ts";
import type { Client } from "../../client.ts";
import { ask } from "../lookup.ts";
import { type Finding, ok, problem } from "./finding.ts";

const RESOLVER_WAIT = 2000;
const SOLICIT_ROUNDS = 3;
const ROUND_TIME = 250;

export function checkResolvers(
  client: Client,
  resolvers: readonly ResolverSettings[],
): Promise<Finding[]> {
  return Promise.all(resolvers.map(async (to) => {
    const answer = await ask(client, to, HEALTH_EID, RESOLVER_WAIT);
    return answer
      ? ok("resolver", `${to.address} answers in ${answer.rtt.toFixed(1)} ms`)
      : problem(
        "resolver",
        `${to.address} does not answer`,
        `check that it runs, and that UDP port ${to.port} is open both ways`,
      );
  }));
}

export async function checkPeers(
  client: Client,
  config: Config,
  settings: PeerSettings | undefined,
  known: readonly PeerRow[],
  status?: Status,
): Promise<Finding[]> {
  if (!settings) return [];
  const listed = known.filter(({ state }) => state !== "candidate").map(({ address }) =>
    parseAddress(address)
  );
  const targets = [...settings.static, ...listed].filter((address) =>
    !isAmong(config.rloc, address)
  );
  const solicit = (to: readonly Address[]): Promise<Set<string>> =>
    whoAnswers(client, settings, config.control_port, status?.ready ?? false, to);
  const [direct, byGroup] = await Promise.all([solicit(targets), solicit(settings.groups)]);
  const answering = new Set([...direct, ...byGroup]);
  const findings = Array.from(
    answering,
    (address) => ok("peer", `${address} answers, with our key`),
  );

  const recent = (status?.wrong_keys ?? []).filter(({ last_seen }) =>
    last_seen! * 1000 < WRONG_KEY_MEMORY
  );
  const wrong = new Set(recent.map(({ address }) => address)).difference(answering);
  for (const address of wrong) {
    findings.push(problem("peer", `${address} signs with another key`, SAME_KEY));
  }
  const silent = new Set(targets.map(String)).difference(answering).difference(wrong);
  findings.push(
    ...await Promise.all(
      Array.from(
        silent,
        async (address) =>
          await listens(client.host, parseAddress(address), config.control_port)
            ? problem(
              "peer",
              `${address} runs but ignores us, so it probably has another key`,
              SAME_KEY,
            )
            : problem(
              "peer",
              `${address} does not answer`,
              `start its agent, and open UDP port ${config.control_port} to it`,
            ),
      ),
    ),
  );
  if (settings.groups.length === 0) return findings;

  const groups = settings.groups.join(" and ");
  const deaf = [...direct.difference(byGroup)];
  const withoutMulticast =
    "let the network carry the group, or list the peers in peers.static and set peers.multicast = false";
  if (deaf.length > 0) {
    findings.push(
      problem("multicast", `${groups} does not arrive at ${deaf.join(", ")}`, withoutMulticast),
    );
  } else if (byGroup.size > 0) findings.push(ok("multicast", `${groups} arrives`));
  else if (findings.length === 0) {
    findings.push(
      problem(
        "multicast",
        `no peer answers on ${groups}`,
        `start another agent with the same key; if one runs, ${withoutMulticast}`,
      ),
    );
  }
  return findings;
}

/** The requests carry the daemon's own D bit, so that peers do not stop redirecting to it. */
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

/** An agent says nothing to a wrong key, but its TCP port shows that it is there. */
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
    // The first byte of a Map-Bulk-Request: it leaves only once the connection is up.
    stream.write(Uint8Array.of(DEFAULT_BULK_TYPE << 4));
  });
}
