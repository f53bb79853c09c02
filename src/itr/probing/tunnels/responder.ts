/** The far end of a tunnel check. It answers, and notices whose probes do not arrive. */

import { BoundedMap } from "../../../host/bounded-map.ts";
import { type Address, type AddressKey, isUnicast } from "../../../wire/address.ts";
import { encodeMapReply } from "../../../wire/map-reply.ts";
import type { MapRequest } from "../../../wire/map-request.ts";
import { Prefix } from "../../../wire/prefix.ts";
import type { Context } from "../../cache/context.ts";

/** What the question asks about: 0.0.0.59, which no host has. Only agents are asked. */
export const QUESTION_EID: Prefix = new Prefix(0, 4, 32, 59);

const MAX_SENDERS = 1024;

/** More than a sender asks before it sends its first probe. */
const QUESTIONS_UNTIL_UNHEARD = 4;
const FORGET_AFTER = 30_000;

/** Whether an RLOC-probe goes with probes of the data port, to tell a filter from a dead router. */
export function isTunnelQuestion({ eids }: MapRequest): boolean {
  return eids.length === 1 && eids[0] instanceof Prefix && eids[0].equals(QUESTION_EID);
}

interface Sender {
  readonly address: Address;
  /** Since its last probe. */
  readonly questions: number;
  readonly askedAt: number;
}

export class TunnelResponder {
  readonly #context: Context;
  readonly #senders = new BoundedMap<AddressKey, Sender>(MAX_SENDERS);

  constructor(context: Context) {
    this.#context = context;
  }

  /** The senders whose questions keep arriving without the probes that go with them. */
  get unheard(): Address[] {
    return [...this.#senders.values()]
      .filter((each) => each.questions >= QUESTIONS_UNTIL_UNHEARD && this.#isRecent(each))
      .map(({ address }) => address);
  }

  takeQuestion(from: Address, nonce: bigint): void {
    const known = this.#senders.get(from.key);
    const questions = known && this.#isRecent(known) ? known.questions + 1 : 1;
    const askedAt = this.#context.host.clock.now();
    this.#senders.set(from.key, { address: from, questions, askedAt });
    this.#answer(from, nonce, true);
  }

  takeProbe(from: Address, nonce: number): void {
    this.#senders.delete(from.key);
    this.#answer(from, BigInt(nonce), false);
  }

  #isRecent({ askedAt }: Sender): boolean {
    return this.#context.host.clock.now() - askedAt < FORGET_AFTER;
  }

  /** Both kinds of answer take one way, so that a filter on it does not look like one on the tunnel. */
  #answer(to: Address, nonce: bigint, echoNonce: boolean): void {
    const { host, replier } = this.#context;
    if (!isUnicast(to) || !replier.admit(to)) return;
    host.send(encodeMapReply({ nonce, records: [], probe: true, echoNonce }), to, host.controlPort);
  }
}
