/**
 * How many more descriptors the process can open. Deno has raised the soft limit to the hard one.
 */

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
export function takeDescriptor(least = 0): number {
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
