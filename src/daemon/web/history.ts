/**
 * The last minutes of the counters that are plotted. A timer samples them, at no cost to a packet.
 */

import { seconds } from "../../control/rows.ts";
import { type Clock, Timer } from "../../host/clock.ts";
import { type Counter, DROP_REASONS, type DropReason, type Stats } from "../../host/stats.ts";

const PLOTTED = [
  "encapsulated",
  "delivered",
  "redirected",
  "relayed",
  "native",
  "encapsulated_bytes",
  "delivered_bytes",
  "map_requests_sent",
  "map_requests_answered",
  "map_requests_forwarded",
  "map_registers_received",
  "reliable_registrations_received",
] as const satisfies Counter[];

export type Plotted = typeof PLOTTED[number];

const REASONS = Object.keys(DROP_REASONS) as DropReason[];

/** Ten minutes, in about 110 kB. */
const STEP = 2000;
const ROWS = 301;
const FIRST_REASON = 1 + PLOTTED.length;
const COLUMNS = FIRST_REASON + REASONS.length;

export interface Past {
  /** Seconds since each reading, the oldest first. */
  readonly ages: number[];
  /** What was counted between each reading and the next. A series of zeros is left out. */
  readonly counters: Partial<Record<Plotted, number[]>>;
  readonly drops: Partial<Record<DropReason, number[]>>;
  /** All the drops up to the last reading, so that they agree with the series. */
  readonly dropped: { reason: DropReason; count: number; because: string }[];
}

export class History {
  readonly #clock: Clock;
  readonly #stats: Stats;
  readonly #timer: Timer;
  /** A ring of rows: the time, the counters, the drops. */
  readonly #ring = new Float64Array(ROWS * COLUMNS);
  #taken = 0;

  constructor(clock: Clock, stats: Stats) {
    this.#clock = clock;
    this.#stats = stats;
    this.#timer = new Timer(clock, () => this.#take());
    this.#take();
  }

  read(): Past {
    const length = Math.min(this.#taken, ROWS);
    const at = (row: number, column: number): number =>
      this.#ring[(this.#taken - length + row) % ROWS * COLUMNS + column];
    const series = (names: readonly string[], first: number): Record<string, number[]> =>
      Object.fromEntries(names.flatMap((name, index) => {
        const column = first + index;
        if (at(length - 1, column) === at(0, column)) return [];
        const step = (_: unknown, row: number): number => at(row + 1, column) - at(row, column);
        return [[name, Array.from({ length: length - 1 }, step)]];
      }));
    const now = this.#clock.now();
    return {
      ages: Array.from({ length }, (_, row) => seconds(now - at(row, 0))),
      counters: series(PLOTTED, 1),
      drops: series(REASONS, FIRST_REASON),
      dropped: REASONS.flatMap((reason, index) => {
        const count = at(length - 1, FIRST_REASON + index);
        return count > 0 ? [{ reason, count, because: DROP_REASONS[reason] }] : [];
      }),
    };
  }

  stop(): void {
    this.#timer.stop();
  }

  #take(): void {
    const { counters, drops } = this.#stats;
    let at = this.#taken++ % ROWS * COLUMNS;
    this.#ring[at++] = this.#clock.now();
    for (const name of PLOTTED) this.#ring[at++] = counters[name];
    for (const reason of REASONS) this.#ring[at++] = drops[reason];
    this.#timer.start(STEP);
  }
}
