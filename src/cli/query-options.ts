/** The options that all queries take, and the daemon that they name. */

import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { readToml } from "../config/text.ts";
import { defaultSocket, socketBeside } from "../control/protocol.ts";
import { parseAddress } from "../wire/text.ts";

export interface QueryOptions {
  readonly socket?: string;
  readonly config?: string;
  readonly json?: boolean;
  readonly watch?: boolean;
}

/** The config is not validated, so that a query works while the rest of it is being edited. */
export function socketOf({ socket, config }: QueryOptions, fallback?: string): string {
  if (socket) return socket;
  const { control_socket, rloc } = (config ? readToml(config) : {}) as Record<string, unknown>;
  if (typeof control_socket === "string") return resolve(dirname(config!), control_socket.trim());
  const [address] = [rloc].flat();
  const beside = typeof address === "string" && socketBeside(`${parseAddress(address)}`);
  if (beside && existsSync(beside)) return beside;
  return fallback ?? (Deno.env.get("ITR_AGENT_SOCKET") || defaultSocket());
}
