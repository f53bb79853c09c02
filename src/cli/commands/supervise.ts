/** `supervise`: holds the sockets, and keeps a daemon running on them. */

import { ConfigError } from "../../config/errors.ts";
import { defaultSocket } from "../../control/protocol.ts";
import { supervise as runSupervisor } from "../../daemon/supervisor/supervise.ts";
import { standardError } from "../../io/standard-error.ts";
import { TextError } from "../../wire/text.ts";
import { complain } from "../output.ts";
import { socketOf } from "../query-options.ts";

export async function supervise(config: string): Promise<void> {
  standardError.engage();
  const { code, words } = await runSupervisor(config, socketLeftFor(config));
  if (words) complain(words);
  Deno.exitCode = code;
}

/** A daemon that was left must be found even if the file has been broken since. */
function socketLeftFor(config: string): string {
  try {
    return socketOf({ config }, defaultSocket());
  } catch (error) {
    if (error instanceof ConfigError || error instanceof TextError) return defaultSocket();
    throw error;
  }
}
