/**
 * Finds out whether a resolver takes subscriptions, and whether it still has ours. RFC 9437 has no
 * keep-alive, but a Map-Server confirms the removal only of a subscription that it has. So the agent
 * holds two for EIDs that nobody uses, and in turn removes and renews one of them.
 */

import { type Clock, Timer } from "../../host/clock.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { CANARIES } from "../../wire/pubsub.ts";

/** How the resolver has answered a subscription; "silent" and "trying" if it has not. */
export type Outcome = "active" | "declined" | "unsigned" | "wrong key" | "silent" | "trying";

const INTERVAL = 2000;
/** For a resolver that has no subscription to lose. */
const IDLE_INTERVAL = 10_000;
const TIMEOUT = 1000;
const MAX_UNANSWERED = 3;

/** The two answers may overtake each other by this much. */
const REORDERING = 50;

export interface CanaryEvents {
  /** Sends a subscription to `eid`, or its removal. Returns the nonce. */
  send(eid: Prefix, removal: boolean): bigint;
  found(outcome: Outcome): void;
  /** The resolver answers, but has lost our subscriptions. */
  lost(): void;
}

interface Round {
  readonly removal: bigint | undefined;
  readonly renewal: bigint;
  removed: boolean;
  outcome?: Outcome;
}

export class Canaries {
  /** Which of them the resolver should have. */
  held: boolean[] = [false, false];

  readonly #events: CanaryEvents;
  readonly #timer: Timer;
  #turn = 0;
  #round: Round | undefined;
  #unanswered = 0;
  /** Rounds in a row whose removal was not confirmed. One may be a lost packet. */
  #misses = 0;
  /** The resolver is known to confirm removals. */
  #confirms = false;

  constructor(clock: Clock, events: CanaryEvents) {
    this.#events = events;
    this.#timer = new Timer(clock, () => this.#round ? this.#judge(this.#round) : this.#begin());
  }

  start(): void {
    this.#timer.ensure(0);
  }

  stop(): void {
    this.#timer.stop();
  }

  awaits(nonce: bigint): boolean {
    return nonce === this.#round?.removal || nonce === this.#round?.renewal;
  }

  /** Takes the answer for a nonce that it `awaits`. Returns whether that was for a renewal. */
  take(nonce: bigint, outcome: Outcome): boolean {
    const round = this.#round!;
    if (nonce === round.removal) round.removed = outcome === "active";
    else round.outcome = outcome;
    if (round.outcome) {
      this.#timer.start(round.removed || round.removal === undefined ? 0 : REORDERING);
    }
    return nonce === round.renewal;
  }

  #begin(): void {
    const eid = CANARIES[this.#turn];
    const removal = this.held[this.#turn] ? this.#events.send(eid, true) : undefined;
    this.#round = { removal, renewal: this.#events.send(eid, false), removed: false };
    this.#timer.start(TIMEOUT);
  }

  #judge({ removal, removed, outcome }: Round): void {
    this.#round = undefined;
    this.#unanswered = outcome ? 0 : this.#unanswered + 1;
    if (!outcome && this.#unanswered < MAX_UNANSWERED) return this.#begin();
    this.#events.found(outcome ?? "silent");
    if (outcome !== "active") {
      [this.held, this.#misses] = [[false, false], 0];
      return this.#timer.start(outcome ? IDLE_INTERVAL : INTERVAL - TIMEOUT);
    }
    this.held[this.#turn] = true;
    this.#turn ^= 1;
    this.#confirms ||= removed;
    this.#misses = removed || removal === undefined ? 0 : this.#misses + 1;
    if (this.#misses === CANARIES.length) {
      this.#events.lost();
      if (this.#confirms) this.#misses = 0;
    }
    if (this.#misses === 1 || !this.held[this.#turn]) this.#begin();
    else this.#timer.start(INTERVAL);
  }
}
