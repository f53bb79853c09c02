/** The reloads that a supervisor has been asked for. None is lost with the daemon that was to do it. */

import type { Child } from "./child.ts";

export class Reloads {
  #wanted = false;
  /** Those that the active daemon has been asked for, and has not finished. */
  #asked = 0;

  get pending(): boolean {
    return this.#wanted || this.#asked > 0;
  }

  want(): void {
    this.#wanted = true;
  }

  passTo(active: Child): void {
    if (!this.#wanted) return;
    this.#wanted = false;
    this.#asked++;
    active.send({ type: "reload" });
  }

  finished(): void {
    this.#asked = Math.max(0, this.#asked - 1);
  }

  /** Another daemon is active. */
  inherit(): void {
    this.#wanted = this.pending;
    this.#asked = 0;
  }
}
