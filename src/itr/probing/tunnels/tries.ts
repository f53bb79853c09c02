/** One try of a tunnel: probes to its data port, a question to its control port, and the answers. */

import type { Cancel } from "../../../host/clock.ts";
import { type DataPlane, packetOf } from "../../../host/data-plane.ts";
import { type Host, ownAddress, randomNonce } from "../../../host/host.ts";
import type { Address } from "../../../wire/address.ts";
import { MAX_NONCE, tunnelProbe } from "../../../wire/data-header.ts";
import type { MapReply } from "../../../wire/map-reply.ts";
import { encodeMapRequest } from "../../../wire/map-request.ts";
import { QUESTION_EID } from "./responder.ts";

const PATIENCE = 1000;

/** Probes that leave together would be lost together, or joined into one by GSO. */
const SPACING = 10;

export interface Outcome {
  /** Something was answered, so the far end is there and takes part. */
  heard: boolean;
  /** The largest probe that was answered, or 0. */
  arrived: number;
}

/** Stands for the question among the sizes. */
const QUESTION = 0;

export class Tries {
  readonly #host: Host;
  readonly #plane: DataPlane;
  /** By nonce. */
  readonly #open = new Map<bigint, { readonly outcome: Outcome; readonly size: number }>();
  readonly #timers = new Set<Cancel>();

  constructor(host: Host, plane: DataPlane) {
    this.#host = host;
    this.#plane = plane;
  }

  stop(): void {
    for (const cancel of this.#timers) cancel();
    this.#timers.clear();
    this.#open.clear();
  }

  /** Calls `done` a second after the last has left. */
  start(to: Address, sizes: readonly number[], ask: boolean, done: (got: Outcome) => void): void {
    const outcome = { heard: false, arrived: 0 };
    const all = ask ? [...sizes, QUESTION] : sizes;
    const nonces: bigint[] = [];
    const end = (): void => {
      for (const nonce of nonces) this.#open.delete(nonce);
      done(outcome);
    };
    const next = (): void => {
      const size = all[nonces.length];
      const nonce = size === QUESTION ? this.#ask(to) : this.#probe(to, size);
      this.#open.set(nonce, { outcome, size });
      if (nonces.push(nonce) < all.length) this.#after(SPACING, next);
      else this.#after(PATIENCE, end);
    };
    next();
  }

  /** Whether `reply` belongs to a try. It may come from any address of the far end. */
  takeReply({ nonce, records, echoNonce }: MapReply): boolean {
    const open = this.#open.get(nonce);
    if (!open) return false;
    const { outcome, size } = open;
    // Another make of router may answer the question as an RLOC-probe, with a record.
    outcome.heard ||= size !== QUESTION || echoNonce === true && records.length === 0;
    outcome.arrived = Math.max(outcome.arrived, size);
    return true;
  }

  #after(delay: number, task: () => void): void {
    const cancel = this.#host.clock.after(delay, () => {
      this.#timers.delete(cancel);
      task();
    });
    this.#timers.add(cancel);
  }

  #probe(to: Address, size: number): bigint {
    let nonce = this.#host.random() & MAX_NONCE;
    while (this.#open.has(BigInt(nonce))) nonce = nonce + 1 & MAX_NONCE;
    this.#plane.encapsulate(packetOf(tunnelProbe(size)), to, nonce);
    return BigInt(nonce);
  }

  #ask(to: Address): bigint {
    const host = this.#host;
    const nonce = randomNonce(host);
    const from = this.#plane.serviceSource?.(to);
    const itrRlocs = [from ?? ownAddress(host, to)];
    const request = { nonce, itrRlocs, eids: [QUESTION_EID], probe: true };
    host.send(encodeMapRequest(request), to, host.controlPort, from);
    return nonce;
  }
}
