/** How many more descriptors the process can open. The runtime has raised its soft limit to the hard. */

import { CLOEXEC, libc } from "./libc.ts";

/**
 * Others' connections leave this many free: for the control socket, the metrics, state files,
 * reloads, name lookups, hand-overs and netlink.
 */
export const RESERVE = 32;

const DUPLICATE_FROM = 1030; // F_DUPFD_CLOEXEC
const RLIMIT_NOFILE = 7;

/** Something to duplicate, whose closing has no effect. */
let blank = -1;

/** Takes the lowest free number from `least` on. Negative if there is none. Needs libc. */
export function takeDescriptor(least = 0): number {
  if (blank < 0) blank = libc.eventfd(0, CLOEXEC);
  return libc.fcntl(blank, DUPLICATE_FROM, least);
}

/** It holds one at a time, so that no other thread fails for it. True without libc. */
export function hasRoom(count: number = RESERVE): boolean {
  for (let fd = -1; libc && count > 0; count--) {
    if ((fd = takeDescriptor(fd + 1)) < 0) return false;
    libc.close(fd);
  }
  return true;
}

/** It may change while the process runs. Needs libc. */
export function descriptorLimit(): number {
  const limits = new BigUint64Array(2);
  libc.getrlimit(RLIMIT_NOFILE, limits);
  return Number(limits[0]);
}
