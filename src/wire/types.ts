/** Ports and message type codes (RFC 9301 section 5.1, RFC 9304). */

import type { Family } from "./address.ts";

export const DATA_PORT = 4341;
export const CONTROL_PORT = 4342;

export const MessageType = {
  mapRequest: 1,
  mapReply: 2,
  mapRegister: 3,
  mapNotify: 4,
  mapNotifyAck: 5,
  ecm: 8,
  sharedExtension: 15,
} as const;

/** The drafts leave these two "to be defined". */
export const DEFAULT_SOLICIT_TYPE = 13;
export const DEFAULT_BULK_TYPE = 14;

/** Bytes of the IP and UDP headers around a message. */
export function udpOverhead(family: Family): number {
  return family === 4 ? 28 : 48;
}
