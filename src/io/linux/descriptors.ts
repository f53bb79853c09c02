/** The sockets and devices that outlive a daemon, by names that say what each one is bound to. */

import { libc } from "./libc.ts";

export class Descriptors {
  /** What this process needs. */
  readonly claimed: Map<string, number> = new Map();
  readonly #inherited: Map<string, number>;

  constructor(inherited: Map<string, number> = new Map()) {
    this.#inherited = inherited;
  }

  /** The names of what was inherited, and has not been claimed. */
  get unclaimed(): string[] {
    return [...this.#inherited.keys()];
  }

  /** One of the `unclaimed`, which stays so. */
  peek(name: string): number {
    return this.#inherited.get(name)!;
  }

  /** One of the `unclaimed`, which is the caller's from now on. */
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

  /** Closes what has not been claimed. */
  discard(): void {
    for (const fd of this.#inherited.values()) libc.close(fd);
    this.#inherited.clear();
  }
}
