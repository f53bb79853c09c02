/** A held packet as JSON, for a successor. */

import { type Packet, packetOf } from "../../host/data-plane.ts";
import { parseAddress } from "../../wire/text.ts";

export interface SavedPacket extends Pick<Packet, "instance" | "fromPeer" | "nonce"> {
  /** In Base64. */
  readonly bytes: string;
  readonly sender?: string;
}

export function savePacket(packet: Packet): SavedPacket {
  const { bytes, ip, length, instance, fromPeer, nonce, sender } = packet;
  const text = bytes.subarray(ip, ip + length).toBase64();
  return { bytes: text, instance, fromPeer, nonce, sender: sender?.toString() };
}

export function restorePacket(saved: SavedPacket): Packet {
  const { instance, fromPeer, nonce } = saved;
  const bytes = Uint8Array.fromBase64(saved.bytes);
  const sender = saved.sender === undefined ? undefined : parseAddress(saved.sender);
  return { ...packetOf(bytes), instance, sender, fromPeer, nonce };
}
