/** What the system refuses, in words that a user can act on. */

import type { Address } from "../wire/address.ts";
import { endpoint } from "../wire/text.ts";

/** The system refuses something that the user can mend. The message is one line that says how. */
export class SystemError extends Error {}

/** The error for a failed `bind`, from the name of the error number. */
export function bindError(what: string, address: Address, port: number, code: string): SystemError {
  const cause = {
    EADDRINUSE: "the port is in use; is another agent or router running on this address?",
    EADDRNOTAVAIL: `${address} is not an address of this machine; check rloc`,
    EACCES: "permission denied",
  }[code];
  return new SystemError(`cannot bind ${what} ${endpoint(address, port)}: ${cause ?? code}`);
}

/** Why a file operation failed, in a few words. */
export function fileProblem(error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "no such file or directory";
  if (error instanceof Deno.errors.NotCapable) return "Deno's permissions do not allow it";
  const [cause] = (error as Error).message.split(/ \(os error|: /);
  return cause.charAt(0).toLowerCase() + cause.slice(1);
}
