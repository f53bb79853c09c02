/** Keeps judging the host's firewall, a slice at a time between packets. */

import type { Config } from "../../config/schema.ts";
import type { Settings } from "../../config/settings.ts";
import type { Problem } from "../../control/health/problem.ts";
import { type Clock, Timer } from "../../host/clock.ts";
import type { Steps } from "../../io/linux/firewall/judge.ts";
import { SystemError } from "../../io/system-error.ts";
import type { Health } from "../health.ts";
import { FirewallCheck } from "./firewall.ts";

const SLICE = 1;

/** Between two looks. Large rules that keep changing get a twentieth of the time at most. */
const PAUSE = 1000;
const PAUSE_PER_WORK = 20;

export class FirewallWatch {
  /** Replaced by a reload. */
  settings: Settings;
  readonly #config: Config;
  readonly #health: Health;
  readonly #timer: Timer;
  readonly #check = new FirewallCheck();
  #steps: Steps<Problem[]> | undefined;
  #work = 0;

  constructor(clock: Clock, config: Config, settings: Settings, health: Health) {
    this.settings = settings;
    this.#config = config;
    this.#health = health;
    this.#timer = new Timer(clock, () => this.#slice());
  }

  /** The packets that have queued for a successor go first. */
  start(): void {
    this.#timer.start(PAUSE / 4);
  }

  stop(): void {
    this.#timer.stop();
  }

  #slice(): void {
    const start = performance.now();
    const steps = this.#steps ?? this.#check.problems(this.#config, this.settings);
    this.#steps = undefined;
    try {
      let step = steps.next();
      while (!step.done && performance.now() - start < SLICE) step = steps.next();
      if (step.done) this.#health.report("firewall", step.value);
      else this.#steps = steps;
    } catch (error) {
      if (!(error instanceof SystemError)) throw error;
    } finally {
      this.#work += performance.now() - start;
      this.#timer.start(this.#steps ? SLICE : Math.max(PAUSE, PAUSE_PER_WORK * this.#work));
      if (!this.#steps) this.#work = 0;
    }
  }
}
