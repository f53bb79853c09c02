/** What the system refuses, in words that a user can act on. */

import type { Address } from "../wire/address.ts";
import { endpoint } from "../wire/text.ts";
import { nameOfErrno, remedyFor, wordsFor } from "./errno.ts";

/** The system refuses something that the user can mend. The message is one line that says how. */
export class SystemError extends Error {}

/** The words for an error's name such as "EMFILE", with its remedy or else `otherwise`. */
export function explained(code: string, otherwise?: string): string {
  return [wordsFor(code) ?? code, remedyFor(code) ?? otherwise].filter(Boolean).join("; ");
}

/** The error for a failed `bind`, from the name of the error number. */
export function bindError(what: string, address: Address, port: number, code: string): SystemError {
  const key = what.includes(".") ? what : "rloc";
  const cause = {
    EADDRINUSE: "the port is in use; is another agent or router running on this address?",
    EADDRNOTAVAIL: `${address} is not an address of this machine; check ${key}`,
    EACCES: "permission denied; use a port from 1024 up, or grant CAP_NET_BIND_SERVICE",
  }[code] ?? explained(code, "choose another address or port");
  return new SystemError(`cannot bind ${what} ${endpoint(address, port)}: ${cause}`);
}

/** The name of the error number behind an error of the runtime, or else its message. */
export function codeOf(error: unknown): string {
  const { code, message } = error as NodeJS.ErrnoException;
  const number = Deno.build.os === "linux" && /\(os error (\d+)\)/.exec(message)?.[1];
  return number ? nameOfErrno(Number(number)) : code ?? message;
}

/** Why an operation of the runtime on a file or a socket failed, in a few words. */
export function fileProblem(error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "no such file or directory";
  if (error instanceof Deno.errors.NotCapable) return "Deno's permissions do not allow it";
  const [cause] = (error as Error).message.split(/ \(os error|: /);
  return wordsFor(codeOf(error)) ?? cause.charAt(0).toLowerCase() + cause.slice(1);
}

/** The same, with the remedy for that error, or else `otherwise`. */
export function fileProblemAndRemedy(error: unknown, otherwise: string): string {
  const remedy = /^E(ACCES|PERM)$/.test(codeOf(error)) ? undefined : remedyFor(codeOf(error));
  return `${fileProblem(error)}; ${remedy ?? otherwise}`;
}
