/** Tries `state_dir` now and then, since an idle agent saves nothing and would not notice. */

import { join } from "node:path";
import { type Problem, problem } from "../../control/health/problem.ts";
import type { Clock } from "../../host/clock.ts";
import { fileProblem } from "../../io/system-error.ts";

const FIRST_TRY = 2000;
const INTERVAL = 5000;

export class StateFolder {
  readonly #clock: Clock;
  readonly #path: string | undefined;
  #problems: Problem[] = [];
  #dueAt: number | undefined;

  constructor(clock: Clock, path: string | undefined) {
    this.#clock = clock;
    this.#path = path;
  }

  /** What the last try has found. While `saveFails`, that says it all. */
  review(saveFails: boolean): Problem[] {
    const now = this.#clock.now();
    this.#dueAt ??= now + FIRST_TRY;
    if (this.#path && now >= this.#dueAt && !(saveFails && this.#problems.length === 0)) {
      this.#dueAt = Infinity;
      this.#try(this.#path).finally(() => this.#dueAt = this.#clock.now() + INTERVAL);
    }
    return this.#problems;
  }

  /** The byte is not synced, so as a rule it never reaches the disk. */
  async #try(folder: string): Promise<void> {
    const file = join(folder, ".writable");
    try {
      await Deno.mkdir(folder, { recursive: true, mode: 0o700 });
      await Deno.writeFile(file, Uint8Array.of(0), { mode: 0o600 });
      this.#problems = [];
    } catch (error) {
      const message = `cannot write to state_dir ${folder}: ${fileProblem(error)}`;
      this.#problems = [problem("state_dir_unwritable", message)];
    }
    await Deno.remove(file).catch(() => {});
  }
}
