/** Error codes such as "EMFILE": their numbers, their meaning in words, and their remedies. */

import { getSystemErrorMap } from "node:util";

/** The runtime's table is libuv's, which negates the numbers. */
const ERRORS = new Map([...getSystemErrorMap()].map(([number, entry]) => [-number, entry]));
// libuv lacks these errors, or its words for them would mislead.
ERRORS.set(8, ["ENOEXEC", "exec format error"])
  .set(21, ["EISDIR", "is a directory"])
  .set(77, ["EBADFD", "file descriptor in bad state"])
  .set(95, ["EOPNOTSUPP", "operation not supported"])
  .set(116, ["ESTALE", "stale file handle"])
  .set(122, ["EDQUOT", "disk quota exceeded"]);

const WORDS = new Map(ERRORS.values());

const MORE_MEMORY = "free some memory, or raise the service's limit";
const MORE_RIGHTS = "check the agent's user, its capabilities and the service's sandbox";
const MORE_SPACE = "free some space";

/** For the errors that mean the same whichever call has failed. */
const REMEDIES: Record<string, string> = {
  EPERM: MORE_RIGHTS,
  EACCES: MORE_RIGHTS,
  ENOMEM: MORE_MEMORY,
  ENOBUFS: MORE_MEMORY,
  ENFILE: "raise fs.file-max",
  EMFILE: "raise LimitNOFILE in the unit, or ulimit -n",
  EFBIG: "raise LimitFSIZE in the unit, or ulimit -f",
  ENOSPC: MORE_SPACE,
  EDQUOT: MORE_SPACE,
  EROFS: "mount it writable, or add the path to ReadWritePaths in the unit",
  ENOSYS: "use a newer kernel, or let the service's sandbox pass the call",
  EAFNOSUPPORT: "enable it in the kernel, and in RestrictAddressFamilies in the unit",
  ENETDOWN: "bring the link up",
  ENETUNREACH: "add a route",
};

/** The code of one of Linux's error numbers, or else text such as "error 133". */
export function nameOfErrno(number: number): string {
  return ERRORS.get(number)?.[0] ?? `error ${number}`;
}

/** Such as "too many open files" for "EMFILE". */
export function wordsFor(code: string): string | undefined {
  return WORDS.get(code);
}

export function remedyFor(code: string): string | undefined {
  return REMEDIES[code];
}
