/** Keeps file descriptors free for the process's own needs. Deno has raised the soft limit already. */

import { CLOEXEC, libc } from "./libc.ts";

/**
 * Incoming connections must leave this many descriptors free: for the control socket, the metrics,
 * state files, reloads, name lookups, hand-overs and netlink.
 */
export const RESERVE = 32;

const DUPLICATE_FROM = 1030; // F_DUPFD_CLOEXEC
const RLIMIT_NOFILE = 7;

/** A descriptor to duplicate. Closing its copies has no effect. */
let blank = -1;

/** Opens the lowest free descriptor from `least` on. Negative if there is none. Needs libc. */
function takeDescriptor(least = 0): number {
  if (blank < 0) blank = libc.eventfd(0, CLOEXEC);
  return libc.fcntl(blank, DUPLICATE_FROM, least);
}

/** Opens one descriptor at a time, so that the test starves no other thread. True without libc. */
export function hasRoom(count: number = RESERVE): boolean {
  for (let fd = -1; libc && count > 0; count--) {
    if ((fd = takeDescriptor(fd + 1)) < 0) return false;
    libc.close(fd);
  }
  return true;
}

/** RLIMIT_NOFILE, which may change while the process runs. Needs libc. */
export function descriptorLimit(): number {
  const limits = new BigUint64Array(2);
  libc.getrlimit(RLIMIT_NOFILE, limits);
  return Number(limits[0]);
}

const CUSHION_SIZE = 16;

/** With fewer free descriptors than this, the start may need them all, and no cushion is taken. */
const AMPLE = 128;

/**
 * A few descriptors that are kept open only to be closed when no others are free: when the limit is
 * lowered below the number that are open, or the process's own connections have used up the reserve.
 */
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
      if (hasRoom(RESERVE + 2 * CUSHION_SIZE)) this.#take();
    } else if (!hasRoom(CUSHION_SIZE / 2)) {
      for (const fd of this.#reserved.splice(0)) libc.close(fd);
      return true;
    }
    return false;
  }

  #take(): void {
    this.#reserved = Array.from({ length: CUSHION_SIZE }, () => takeDescriptor());
  }
}
