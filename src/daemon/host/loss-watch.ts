/**
 * Tells steady drops from a short burst, such as a restart elsewhere causes. It samples the
 * counters each second. A run is a series of samples in which one counter has grown.
 */

import type { Agent } from "../../agent/agent.ts";
import type { SteadyLoss } from "../../control/status-fields.ts";
import { Timer } from "../../host/clock.ts";
import type { AgentReceiver } from "../receiver.ts";

const SAMPLE = 1000;

/** A counter that has grown in so many samples of a run is a steady loss. */
const SAMPLES = 4;

/** A run ends after this long without growth, and a steady one after three of its longest gaps. */
const LONGEST_GAP = 15_000;
const LEAST_QUIET = 5000;

/** The drops for which a sender is named. The receiver looks for one reason's sender at a time. */
const BY_SENDER = ["untrusted_source", "not_member"] as const;

type Loss = SteadyLoss["reason"];

interface Run {
  samples: number;
  grewAt: number;
  gap: number;
}

export class LossWatch {
  readonly #agent: Agent;
  readonly #receiver: AgentReceiver;
  readonly #timer: Timer;
  readonly #runs = new Map<Loss, Run>();
  #counts: Record<Loss, number>;
  #samples = 0;

  constructor(agent: Agent, receiver: AgentReceiver) {
    this.#agent = agent;
    this.#receiver = receiver;
    this.#counts = this.#read();
    this.#timer = new Timer(agent.host.clock, () => this.#sample());
    this.#timer.start(SAMPLE);
  }

  get steady(): SteadyLoss[] {
    const { strangers, lastSendFailure } = this.#receiver;
    const examples: Record<string, string | undefined> = {
      ...Object.fromEntries(strangers),
      send_failed: lastSendFailure,
    };
    return [...this.#runs].filter(([, { samples }]) => samples >= SAMPLES)
      .map(([reason]) => ({ reason, example: examples[reason] ?? null }));
  }

  stop(): void {
    this.#timer.stop();
  }

  #read(): Record<Loss, number> {
    const { host: { stats: { drops } }, cache, bulk } = this.#agent;
    const untrusted_source = drops.untrusted_source - bulk.prohibited;
    return { ...drops, untrusted_source, evicted: cache.evictions };
  }

  #sample(): void {
    const now = this.#agent.host.clock.now();
    const before = this.#counts;
    this.#counts = this.#read();
    this.#timer.start(SAMPLE);
    for (const [reason, total] of Object.entries(this.#counts) as [Loss, number][]) {
      const run = this.#runs.get(reason);
      if (total > before[reason]) {
        const gap = run ? Math.min(Math.max(run.gap, now - run.grewAt), LONGEST_GAP) : 0;
        this.#runs.set(reason, { samples: (run?.samples ?? 0) + 1, grewAt: now, gap });
      } else if (run) {
        const quiet = run.samples < SAMPLES ? LONGEST_GAP : Math.max(LEAST_QUIET, 3 * run.gap);
        if (now - run.grewAt > quiet) this.#runs.delete(reason);
      }
    }
    for (const reason of BY_SENDER) {
      if (!this.#runs.has(reason)) this.#receiver.strangers.delete(reason);
    }
    const running = BY_SENDER.filter((reason) => this.#runs.has(reason));
    this.#receiver.sought = running[this.#samples++ % running.length];
  }
}
