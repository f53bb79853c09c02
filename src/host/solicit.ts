/** Solicit-Map-Requests (RFC 9301 section 6.1) for any role: a single one, or paced rounds. */

import { type Address, isUnicast } from "../wire/address.ts";
import type { Prefix } from "../wire/prefix.ts";
import { encodeSmrs } from "../wire/smr.ts";
import { type Clock, Timer } from "./clock.ts";
import { canReach, type Host, isOwn, ownAddress, randomNonce } from "./host.ts";

/** A router that may cache a mapping. */
export interface Correspondent {
  readonly rloc: Address;
  /** An EID of the router's own site, if one is known. */
  readonly eid?: Prefix;
}

/** The first round of SMRs waits until the Map-Servers have learned the change. */
const FIRST_ROUND_DELAY = 250;

/** The second round makes up for lost SMRs. It starts this long after the end of the first. */
const SECOND_ROUND_DELAY = 3000;

/** Routers that are solicited back to back, and the milliseconds of pause after them. */
const BURST = 50;
const PAUSE = 20;

/** Solicits at most one router in each step. A first round returns its second round, if any. */
export type SmrRound = Generator<void, SmrRound | void>;

/** How overlapping rounds share the rate. With "round-robin", a large round delays no small one. */
export type RoundOrder = "fifo" | "round-robin";

/** Collects changes for a moment, and then sends their SMRs in two rounds, at 2,500 a second. */
export class SmrPacer {
  readonly #clock: Clock;
  readonly #order: RoundOrder;
  readonly #due = new Set<SmrRound>();
  readonly #secondRounds = new Set<Timer>();
  readonly #collector: Timer;
  readonly #sender: Timer;

  /** `firstRound` makes the round for all changes since it was last called. */
  constructor(clock: Clock, order: RoundOrder, firstRound: () => SmrRound) {
    this.#clock = clock;
    this.#order = order;
    this.#collector = new Timer(clock, () => this.#begin(firstRound()));
    this.#sender = new Timer(clock, () => this.#sendBurst());
  }

  /** A mapping has changed. Rounds that are under way go on. */
  changed(): void {
    this.#collector.ensure(FIRST_ROUND_DELAY);
  }

  stop(): void {
    for (const timer of [this.#collector, this.#sender, ...this.#secondRounds]) timer.stop();
  }

  #begin(round: SmrRound): void {
    this.#due.add(round);
    this.#sender.ensure(0);
  }

  #sendBurst(): void {
    for (let steps = 0; steps < BURST; steps++) {
      const [round] = this.#due;
      if (!round) return;
      const { done, value: second } = round.next();
      if (done || this.#order === "round-robin") this.#due.delete(round);
      if (!done) this.#due.add(round);
      else if (second) this.#beginLater(second);
    }
    this.#sender.start(PAUSE);
  }

  #beginLater(round: SmrRound): void {
    const timer = new Timer(this.#clock, () => {
      this.#secondRounds.delete(timer);
      this.#begin(round);
    });
    this.#secondRounds.add(timer);
    timer.start(SECOND_ROUND_DELAY);
  }
}

/**
 * Asks the router `to` to request `changed` again. `theirs` is an EID of that router's site.
 * Returns the number of SMRs sent.
 */
export function solicit(host: Host, to: Address, changed: Prefix, theirs?: Prefix): number {
  if (!isUnicast(to) || !canReach(host, to) || isOwn(host, to)) return 0;
  const smrs = encodeSmrs(
    ownAddress(host, to),
    changed,
    theirs,
    () => randomNonce(host),
  );
  for (const smr of smrs) host.send(smr, to, host.controlPort);
  return smrs.length;
}
