/**
 * Failures of system calls, whether made through libc or through Deno. Each has a code such as
 * "EMFILE" to branch on, and a remedy where one is known. The text is only for people to read.
 */

import { getSystemErrorMap } from "node:util";
import type { Address } from "../wire/address.ts";
import { endpoint } from "../wire/text.ts";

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

/** The remedy for an error that means the same whichever call has failed. */
export function remedyFor(code: string): string | undefined {
  return REMEDIES[code];
}

/** A failure that the operator can repair. The message is one line: "PROBLEM; REMEDY". */
export class SystemError extends Error {
  /** What has failed and why, without the remedy. */
  readonly problem: string;
  /** Such as "EMFILE". Undefined if no system call has failed. */
  readonly code: string | undefined;
  readonly remedy: string | undefined;

  constructor(problem: string, { code, remedy }: { code?: string; remedy?: string } = {}) {
    super(remedy ? `${problem}; ${remedy}` : problem);
    this.problem = problem;
    this.code = code;
    this.remedy = remedy;
  }
}

/** "cannot ACTION: ...", with the usual remedy for `code`, or `otherwise` if it has none. */
export function failedCall(action: string, code: string, otherwise?: string): SystemError {
  const remedy = remedyFor(code) ?? otherwise;
  return new SystemError(`cannot ${action}: ${wordsFor(code) ?? code}`, { code, remedy });
}

/** The words and the remedy for `code`, for a log line. */
export function explained(code: string): string {
  return [wordsFor(code) ?? code, remedyFor(code)].filter(Boolean).join("; ");
}

/** `what` is a protocol such as "UDP", or the config key that names the address. */
export function bindError(what: string, address: Address, port: number, code: string): SystemError {
  const key = what.includes(".") ? what : "rloc";
  const action = `bind ${what} ${endpoint(address, port)}`;
  const [cause, remedy] = {
    EADDRINUSE: ["the port is in use", "is another agent or router running on this address?"],
    EADDRNOTAVAIL: [`${address} is not an address of this machine`, `check ${key}`],
    EACCES: ["permission denied", "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE"],
  }[code] ?? [];
  return cause
    ? new SystemError(`cannot ${action}: ${cause}`, { code, remedy })
    : failedCall(action, code, "choose another address or port");
}

/** The code of a `SystemError`, or of an error from Deno or its `node:` modules; else "UNKNOWN". */
export function codeOf(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  if (code !== undefined) return code;
  // Deno sets no code for some errors, such as EFBIG, and has their number only in the message.
  const number = /\(os error (\d+)\)/.exec(message)?.[1];
  return number ? nameOfErrno(Number(number)) : "UNKNOWN";
}

/** Why one of Deno's calls on a file or a socket has failed, in a few words. */
export function fileProblem(error: unknown): string {
  if (error instanceof Deno.errors.NotCapable) return "Deno's permissions do not allow it";
  return wordsFor(codeOf(error)) ?? (error as Error).message;
}

/** The usual remedy for `error`, or `otherwise`. The caller knows best which access is missing. */
export function fileRemedy(error: unknown, otherwise: string): string {
  const code = codeOf(error);
  return code === "EACCES" || code === "EPERM" ? otherwise : remedyFor(code) ?? otherwise;
}

export function fileProblemAndRemedy(error: unknown, otherwise: string): string {
  return `${fileProblem(error)}; ${fileRemedy(error, otherwise)}`;
}
