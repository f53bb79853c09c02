/** What the way that a packet came means for where it may go. */

import type { Packet } from "../../host/data-plane.ts";
import type { Address } from "../../wire/address.ts";
import { NO_NONCE } from "../../wire/data-header.ts";
import type { Source } from "./decision.ts";

export function isRedirect({ fromPeer, nonce }: Packet): boolean {
  return fromPeer && nonce !== NO_NONCE;
}

export function sourceOf({ fromPeer, sender }: Packet): Source {
  return fromPeer ? "peer" : sender ? "xtr" : "site";
}

/** A peer that redirects has only missed. Any other sender would send the packet straight back. */
export function toAvoid(packet: Packet): Address | undefined {
  return isRedirect(packet) ? undefined : packet.sender;
}
