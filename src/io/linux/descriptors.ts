/** The sockets and devices that outlive a daemon, by names that say what each one is bound to. */

import { libc } from "./libc.ts";

export class Descriptors {
  /** The descriptors that this process uses, whether inherited or opened. */
  readonly claimed: Map<string, number> = new Map();
  readonly #inherited: Map<string, number>;

  constructor(inherited: Map<string, number> = new Map()) {
    this.#inherited = inherited;
  }

  /** The names of the inherited descriptors that have not been claimed. */
  get unclaimed(): string[] {
    return [...this.#inherited.keys()];
  }

  /** An unclaimed descriptor, which stays unclaimed. */
  peek(name: string): number {
    return this.#inherited.get(name)!;
  }

  /** Removes an unclaimed descriptor, which the caller then owns. */
  take(name: string): number {
    const fd = this.peek(name);
    this.#inherited.delete(name);
    return fd;
  }

  /** The inherited descriptor of that name, or else a new one. */
  claim(name: string, open: () => number): number {
    const fd = this.#inherited.get(name) ?? open();
    this.#inherited.delete(name);
    this.claimed.set(name, fd);
    return fd;
  }

  /** Closes the inherited descriptors that have not been claimed. */
  discard(): void {
    for (const fd of this.#inherited.values()) libc.close(fd);
    this.#inherited.clear();
  }
}
