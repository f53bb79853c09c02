/**
 * Descriptors that are held only to be given up when no others are left: when the limit is lowered
 * below what is open, or the process's own connections have taken the reserve.
 */

import { hasRoom, RESERVE, takeDescriptor } from "./descriptor-room.ts";
import { libc } from "./libc.ts";

const SIZE = 16;

/** With less room than this, the start may need it all. */
const AMPLE = 128;

export class Cushion {
  #reserved: number[] = [];

  /** Taken early, they have low numbers, and only those below a limit are of use. */
  constructor() {
    if (libc && hasRoom(AMPLE)) this.#take();
  }

  /** Call it a few times a second. Returns whether it has just been given up. Needs libc. */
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
