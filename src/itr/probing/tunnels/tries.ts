/** One try of a tunnel: probes to its data port, a question to its control port, and the answers. */

import { type DataPlane, packetOf } from "../../../host/data-plane.ts";
import { ownAddress } from "../../../host/host.ts";
import { type Job, Jobs, Pause } from "../../../host/jobs.ts";
import type { Address } from "../../../wire/address.ts";
import { MAX_NONCE, tunnelProbe } from "../../../wire/data-header.ts";
import type { MapReply } from "../../../wire/map-reply.ts";
import { encodeMapRequest } from "../../../wire/map-request.ts";
import type { BaseContext } from "../../context.ts";
import { QUESTION_EID } from "./responder.ts";

const TIMEOUT = new Pause(1000);

/** Probes that leave together would be lost together, or joined into one by GSO. */
const SPACING = new Pause(10);

export interface Outcome {
  /** Something was answered, so the far end is there and takes part. */
  heard: boolean;
  /** The largest probe that was answered, or 0. */
  arrived: number;
}

export class Tries {
  readonly #context: BaseContext;
  readonly #plane: DataPlane;
  readonly #jobs: Jobs;

  constructor(context: BaseContext, plane: DataPlane) {
    this.#context = context;
    this.#plane = plane;
    this.#jobs = new Jobs(context.host.clock);
  }

  stop(): void {
    this.#jobs.stop();
  }

  /** Calls `done` a second after the last probe has left. Replies may come from any address. */
  start(to: Address, sizes: readonly number[], ask: boolean, done: (got: Outcome) => void): void {
    this.#jobs.run(this.#try(to, sizes, ask), done);
  }

  *#try(to: Address, sizes: readonly number[], ask: boolean): Job<Outcome> {
    const outcome = { heard: false, arrived: 0 };
    const steps = sizes.map((size) => () => this.#probe(to, size, outcome));
    if (ask) steps.push(() => this.#ask(to, outcome));
    for (const step of steps) {
      step();
      yield step === steps.at(-1) ? TIMEOUT : SPACING;
    }
    return outcome;
  }

  #probe(to: Address, size: number, outcome: Outcome): void {
    const { host, pending } = this.#context;
    const answered = (): void => {
      outcome.heard = true;
      outcome.arrived = Math.max(outcome.arrived, size);
    };
    const nonce = pending.add(
      { reason: "tunnel-check", probe: true, answered },
      () => BigInt(host.random() & MAX_NONCE),
    );
    this.#plane.encapsulate(packetOf(tunnelProbe(size)), to, Number(nonce));
  }

  #ask(to: Address, outcome: Outcome): void {
    const { host, pending } = this.#context;
    // Another make of router may answer the question as an RLOC-probe, with a record.
    const answered = ({ echoNonce, records }: MapReply): boolean =>
      outcome.heard ||= echoNonce === true && records.length === 0;
    const nonce = pending.add({ reason: "tunnel-check", probe: true, answered });
    const from = this.#plane.serviceSource?.(to);
    const request = {
      nonce,
      itrRlocs: [from ?? ownAddress(host, to)],
      eids: [QUESTION_EID],
      probe: true,
    };
    host.send(encodeMapRequest(request), to, host.controlPort, from);
  }
}
