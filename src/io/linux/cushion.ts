/**
 * A few descriptors that are kept open only to be closed when no others are free: when the limit is
 * lowered below the number that are open, or the process's own connections have used up the
 * reserve.
 */

import { hasRoom, RESERVE, takeDescriptor } from "./descriptor-room.ts";
import { libc } from "./libc.ts";

const SIZE = 16;

/** With fewer free descriptors than this, the start may need them all, and no cushion is taken. */
const AMPLE = 128;

export class Cushion {
  #reserved: number[] = [];

  /**
   * The cushion is taken early to get low numbers, since only a number below the limit is of use.
   */
  constructor() {
    if (libc && hasRoom(AMPLE)) this.#take();
  }

  /**
   * Call this a few times a second. Returns whether the cushion has just been released. Needs libc.
   */
  review(): boolean {
    if (this.#reserved.length === 0) {
      if (hasRoom(RESERVE + 2 * SIZE)) this.#take();
    } else if (!hasRoom(SIZE / 2)) {
      for (const fd of this.#reserved.splice(0)) libc.close(fd);
      return true;
    }
    return false;
  }

  #take(): void {
    this.#reserved = Array.from({ length: SIZE }, () => takeDescriptor());
  }
}
