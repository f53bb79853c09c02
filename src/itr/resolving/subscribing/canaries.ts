/**
 * Finds out whether a resolver takes subscriptions, and whether it still has ours. RFC 9437 has no
 * keep-alive, but a Map-Server confirms the removal only of a subscription that it has. So the agent
 * holds two for EIDs that nobody uses, and in turn removes and renews one of them.
 */

import { type Clock, Timer } from "../../../host/clock.ts";
import { LivenessMonitor } from "../../../host/liveness.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { CANARIES } from "../../../wire/pubsub.ts";

/** How the resolver has answered a subscription; "silent" and "trying" if it has not. */
export type Outcome = "active" | "declined" | "unsigned" | "wrong key" | "silent" | "trying";

const INTERVAL = 2000;
/** For a resolver that has no subscription to lose. */
const IDLE_INTERVAL = 10_000;
const TIMEOUT = 1000;
const MAX_UNANSWERED = 3;
/** The two answers of a round may overtake each other by this much. */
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
  /** Which of the two the resolver should have. */
  subscribed: boolean[] = [false, false];

  readonly #events: CanaryEvents;
  readonly #monitor: LivenessMonitor;
  readonly #reordering: Timer;
  #turn = 0;
  #round: Round | undefined;
  #interval = INTERVAL;
  /** Rounds in a row whose removal was not confirmed. One may be a lost packet. */
  #unconfirmed = 0;
  /** The resolver is known to confirm removals. */
  #confirms = false;

  constructor(clock: Clock, events: CanaryEvents) {
    this.#events = events;
    this.#reordering = new Timer(clock, () => this.#endRound());
    this.#monitor = new LivenessMonitor(clock, {
      interval: () => this.#interval,
      timeout: () => TIMEOUT,
      maxMisses: () => MAX_UNANSWERED,
      probe: () => this.#beginRound(),
      changed: (up) => up || this.#notTaken("silent"),
    });
  }

  start(): void {
    this.#monitor.start();
  }

  stop(): void {
    this.#monitor.stop();
    this.#reordering.stop();
    this.#round = undefined;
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
      this.#reordering.start(round.removed || round.removal === undefined ? 0 : REORDERING);
    }
    return nonce === round.renewal;
  }

  #beginRound(): boolean {
    const eid = CANARIES[this.#turn];
    const removal = this.subscribed[this.#turn] ? this.#events.send(eid, true) : undefined;
    this.#reordering.stop();
    this.#round = { removal, renewal: this.#events.send(eid, false), removed: false };
    return true;
  }

  #endRound(): void {
    const { removal, removed, outcome } = this.#round!;
    this.#round = undefined;
    if (outcome === "active") this.#taken(removed, removal !== undefined);
    else this.#notTaken(outcome!);
    this.#monitor.heard();
  }

  #taken(removed: boolean, askedToRemove: boolean): void {
    this.#events.found("active");
    this.subscribed[this.#turn] = true;
    this.#turn ^= 1;
    this.#confirms ||= removed;
    this.#unconfirmed = removed || !askedToRemove ? 0 : this.#unconfirmed + 1;
    if (this.#unconfirmed === CANARIES.length) {
      this.#events.lost();
      if (this.#confirms) this.#unconfirmed = 0;
    }
    // The other canary settles a doubt at once.
    this.#interval = this.#unconfirmed === 1 || !this.subscribed[this.#turn] ? 0 : INTERVAL;
  }

  #notTaken(outcome: Outcome): void {
    this.#events.found(outcome);
    [this.subscribed, this.#unconfirmed] = [[false, false], 0];
    this.#interval = outcome === "silent" ? INTERVAL : IDLE_INTERVAL;
  }
}
