/** Hands each control message to the role that it is for. */

import { reportBadMessage } from "../host/host.ts";
import type { Asked } from "../host/replier.ts";
import type { DropReason } from "../host/stats.ts";
import { isTunnelQuestion } from "../itr/probing/tunnels/responder.ts";
import { NONE } from "../table/columns.ts";
import type { Address } from "../wire/address.ts";
import { isAgentNonce } from "../wire/agent-nonce.ts";
import { WireError } from "../wire/bytes.ts";
import { decodeEcm } from "../wire/ecm.ts";
import { decodeMapNotify } from "../wire/map-register.ts";
import { decodeMapReply } from "../wire/map-reply.ts";
import { decodeMapRequest } from "../wire/map-request.ts";
import type { Prefix } from "../wire/prefix.ts";
import { destinationOf, sourceDestOf } from "../wire/source-dest.ts";
import { DEFAULT_SOLICIT_TYPE, MessageType } from "../wire/types.ts";
import type { Agent } from "./agent.ts";

/** Why nobody took a message, if nobody did. */
type Outcome = DropReason | void;

/** A datagram from the control port: of our address `service`, or of the only RLOC. `bytes` is not kept. */
export function dispatch(
  agent: Agent,
  bytes: Uint8Array,
  from: Address,
  port: number,
  service?: Address,
): void {
  const { watcher } = agent.host;
  if (watcher) watcher.receiving(bytes, from, handle.bind(null, agent, bytes, from, port, service));
  else handle(agent, bytes, from, port, service);
}

function handle(
  agent: Agent,
  bytes: Uint8Array,
  from: Address,
  port: number,
  service?: Address,
): void {
  try {
    const reason = byType(agent, bytes, from, port, service);
    if (reason) agent.host.stats.drops[reason]++;
  } catch (error) {
    if (!(error instanceof WireError)) throw error;
    reportBadMessage(agent.host, from, error);
  }
}

function byType(
  agent: Agent,
  bytes: Uint8Array,
  from: Address,
  port: number,
  service?: Address,
): Outcome {
  const { itr, etr, server } = agent;
  if (bytes.length === 0) throw new WireError("truncated", "the datagram is empty");
  const type = bytes[0] >>> 4;
  switch (type) {
    case MessageType.mapRequest:
      return takeRequest(agent, {
        request: decodeMapRequest(bytes),
        from,
        replyPort: port,
        service,
      });
    case MessageType.ecm: {
      const { request, replyPort, ddt } = decodeEcm(bytes);
      if (request && !ddt) {
        return takeRequest(agent, { request, from, replyPort, service, ecm: bytes });
      }
      return itr?.sidecar.isXtr(from)
        ? itr.sidecar.relay.passOn(bytes, from)
        : "unexpected_message";
    }
    case MessageType.mapReply: {
      const reply = decodeMapReply(bytes);
      const taken = agent.pending.take(reply, from) || itr?.takeUnsolicitedReply(reply, from);
      return taken ? undefined : "unknown_nonce";
    }
    case MessageType.mapRegister:
      return server
        ? server.registrar.queue.take(bytes, from, port, service)
        : "unexpected_message";
    case MessageType.mapNotify:
      if (itr?.takeNotify(bytes, from)) return;
      return etr.takeNotify(bytes, from);
    case MessageType.mapNotifyAck: {
      if (!server) return "unexpected_message";
      const ack = decodeMapNotify(bytes);
      const { publisher: { outbox }, registrar: { notifier } } = server;
      return outbox.takeAck(bytes, ack) || notifier.takeAck(bytes, ack, from)
        ? undefined
        : "unknown_nonce";
    }
  }
  // An agent that sends the sub-type form still hears the default one, so a domain can change over.
  const own = agent.settings.itr?.peers?.type;
  const isSolicit = type === MessageType.sharedExtension ||
    type === (own === MessageType.sharedExtension ? DEFAULT_SOLICIT_TYPE : own);
  return isSolicit && agent.settings.itr?.peers
    ? itr!.takeSolicit(bytes, from, port, service)
    : "unexpected_message";
}

/** No table here knows sources, so such a request is answered for its destination. */
function byDestination(asked: Asked): Asked {
  const { request } = asked;
  if (!request.eids.some(sourceDestOf)) return asked;
  return {
    ...asked,
    request: { ...request, eids: request.eids.map(destinationOf) },
    sourceDest: true,
  };
}

function takeRequest(
  { itr, etr, server, settings, drainCounters }: Agent,
  arrived: Asked,
): Outcome {
  const asked = byDestination(arrived);
  const { request, from } = asked;
  if (request.smr) return itr ? itr.takeSmr(asked) : "unexpected_message";
  let owned = 0;
  for (const eid of request.eids) if (etr.owns(eid)) owned++;
  const served = itr?.sidecar.serves(from);
  if (request.probe) {
    // Without a data port of our own, another program may take the packets.
    const forwards = settings.itr?.forwards === true;
    if (isTunnelQuestion(request)) {
      return forwards ? itr!.takeTunnelQuestion(from, request.nonce) : undefined;
    }
    const probe = { ...asked, agent: forwards && isAgentNonce(request.nonce) };
    if (owned > 0) return etr.answer(probe);
    return served ? itr!.sidecar.answerProbe(probe) : "untrusted_source";
  }
  if (served || server) drainCounters?.count("requests", from);
  // A host of the site may be registered elsewhere, which only the mapping system knows.
  const ownXtrAsks = itr?.sidecar.isXtr(from) && settings.itr!.resolvers.length > 0 &&
    !etr.registersWith(from);
  if (ownXtrAsks) return itr!.sidecar.answer(asked);
  if (request.notify && server?.settings.subscribers.size) return server.resolver.answer(asked);
  // What is registered here may have other ETRs too, so the Map-Server knows better.
  if (
    owned === request.eids.length &&
    !request.eids.some((eid) => server && server.registry.table.match(eid as Prefix) !== NONE)
  ) return etr.answer(asked);
  const viaCache = served &&
    (!server || itr!.sidecar.isXtr(from) && settings.itr!.resolvers.length > 0);
  if (viaCache) return itr!.sidecar.answer(asked);
  if (server) return server.resolver.answer(asked);
  return owned > 0 ? etr.answer(asked) : "untrusted_source";
}
