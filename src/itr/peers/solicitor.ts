/** Signs and sends Map-Solicit messages, and remembers the nonces that may be echoed. */

import { canReach, messageRoom, ownAddress, randomNonce } from "../../host/host.ts";
import type { Address, AddressKey } from "../../wire/address.ts";
import { encodeMapSolicit, type MapSolicit, PROTOCOL_TCP } from "../../wire/map-solicit.ts";
import type { Context } from "../cache/context.ts";

/** A nonce that we sent. Numbers give the order where times are equal. */
export interface Probe {
  readonly number: number;
  readonly sentAt: number;
}

const MAX_PROBES = 4096;

/** A Map-Solicit-Reply with a SHA-256 MAC and an empty list, and one entry of the list. */
const REPLY_SIZE = 68;
const LISTED_SIZE = 16;

export class Solicitor {
  /** Our D bit. */
  ready = false;
  /** The number of the last probe. */
  lastProbe = 0;

  readonly #context: Context;
  readonly #probes = new Map<bigint, Probe>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** Sends one Map-Solicit-Request, with a fresh nonce, to each of `targets`. */
  request(targets: readonly Address[]): void {
    if (targets.length === 0) return;
    const { host, settings } = this.#context;
    const now = host.clock.now();
    for (const [nonce, { sentAt }] of this.#probes) {
      if (now - sentAt < settings.peers!.deadAfter && this.#probes.size < MAX_PROBES) break;
      this.#probes.delete(nonce);
    }
    const nonce = randomNonce(host);
    this.#probes.set(nonce, { number: ++this.lastProbe, sentAt: now });
    this.#send({ type: settings.peers!.type, reply: false, nonce, peers: [] }, targets);
  }

  /** The probe that carried `nonce`, if it is recent enough to prove anything. */
  probeOf(nonce: bigint): Probe | undefined {
    const { host, settings } = this.#context;
    const probe = this.#probes.get(nonce);
    return probe && host.clock.now() - probe.sentAt < settings.peers!.deadAfter ? probe : undefined;
  }

  /** Answers in the form that was asked. */
  reply({ type, nonce }: MapSolicit, peers: readonly Address[], to: Address, port: number): void {
    this.#send({ type, reply: true, nonce, peers }, [to], port);
  }

  /** A Map-Solicit-Reply that nobody asked for has nonce 0. */
  announce(peers: readonly Address[], targets: readonly Address[]): void {
    const { type } = this.#context.settings.peers!;
    this.#send({ type, reply: true, nonce: 0n, peers }, targets);
  }

  #send(
    fields: Pick<MapSolicit, "type" | "reply" | "nonce" | "peers">,
    targets: readonly Address[],
    port = this.#context.host.controlPort,
  ): void {
    const { host, settings } = this.#context;
    const [key] = settings.peers!.keys;
    const signed = new Map<AddressKey, Uint8Array>();
    for (const to of targets) {
      if (!canReach(host, to)) continue;
      const listed = Math.floor((messageRoom(host, to) - REPLY_SIZE) / LISTED_SIZE);
      const address = ownAddress(host, to);
      const message = signed.get(address.key) ?? key.sign(encodeMapSolicit({
        type: fields.type,
        reply: fields.reply,
        nonce: fields.nonce,
        peers: fields.peers.slice(0, listed),
        ready: this.ready,
        auth: key.blank(),
        sync: { address, port: host.controlPort, protocol: PROTOCOL_TCP },
      }));
      signed.set(address.key, message);
      host.send(message, to, port);
    }
  }
}
