/** Builds the signed Map-Registers for one Map-Server. */

import { type Host, messageRoom } from "../host/host.ts";
import { encodeMapRegister, IDENTITY_SIZE } from "../wire/map-register.ts";
import { type Mapping, pack, recordSize } from "../wire/record.ts";
import type { MapServerSettings } from "./settings.ts";

/** A Map-Register before its records, with the longest MAC. */
const HEADER = 48;

/** Nonces that can be told apart in one millisecond. */
const NONCES_PER_MS = 1n << 20n;

/** Over UDP, a "plain" Map-Register never has the r bit, and a "farewell" asks for no answer either. */
type Transport = "udp" | "plain" | "farewell" | "tcp";

export class RegisterWriter {
  settings: MapServerSettings;
  /** The nonce of the last message. */
  nonce = 0n;
  readonly #host: Host;
  #firstNonce: bigint | undefined;

  constructor(host: Host, settings: MapServerSettings) {
    this.#host = host;
    this.settings = settings;
  }

  /** Groups `records` into runs that fit a datagram. */
  pack(records: Iterable<Mapping>): Mapping[][] {
    const { address, identity } = this.settings;
    const room = messageRoom(this.#host, address) - HEADER - (identity ? IDENTITY_SIZE : 0);
    return pack(records, room, recordSize);
  }

  /** Whether `nonce` may be that of an earlier message. */
  issued(nonce: bigint): boolean {
    return this.#firstNonce !== undefined && nonce >= this.#firstNonce && nonce <= this.nonce;
  }

  /** Nonces come from the wall clock, so they increase across restarts (RFC 9301 section 5.6). */
  write(records: readonly Mapping[], transport: Transport): Uint8Array {
    const { key, proxyReply, merge, reliable, identity } = this.settings;
    const floor = BigInt(Math.floor(this.#host.wallTime())) * NONCES_PER_MS;
    this.nonce = this.nonce < floor ? floor : this.nonce + 1n;
    this.#firstNonce ??= this.nonce;
    return key.sign(encodeMapRegister({
      nonce: this.nonce,
      auth: key.blank(),
      records,
      identity,
      proxyReply,
      merge,
      wantNotify: transport === "udp" || transport === "plain",
      reliable: reliable && transport === "udp",
    }));
  }
}
