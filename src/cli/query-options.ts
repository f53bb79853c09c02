/** The options that all queries take, and the config and the daemon that they name. */

import { existsSync } from "node:fs";
import { basename, dirname, resolve } from "node:path";
import { ConfigError } from "../config/errors.ts";
import { readOutline } from "../config/toml.ts";
import { defaultSocket, socketBeside, SYSTEM_SOCKET } from "../control/protocol.ts";
import { attempt } from "../io/attempt.ts";
import { parseAddress, TextError } from "../wire/text.ts";
import { socketsOfProcesses } from "./daemon-processes.ts";

export const DEFAULT_CONFIG = "agent.toml";
export const SYSTEM_CONFIG = "/etc/itr-agent/agent.toml";

export interface QueryOptions {
  readonly socket?: string;
  readonly config?: string;
  readonly json?: boolean;
  readonly watch?: boolean;
}

interface Sockets {
  readonly named?: string;
  readonly beside?: string;
}

/** The config of a command without `-c`. */
export function defaultConfig(): string {
  return isAbsent(DEFAULT_CONFIG) && !isAbsent(SYSTEM_CONFIG) ? SYSTEM_CONFIG : DEFAULT_CONFIG;
}

export function socketOf({ socket, config }: QueryOptions, fallback?: string): string {
  if (socket) return socket;
  const { named, beside } = socketsIn(config);
  if (named) return named;
  if (beside && existsSync(beside)) return beside;
  return fallback ?? (Deno.env.get("ITR_AGENT_SOCKET") || nearestSocket(config));
}

/** With both options, `-c` would be left unused unless it means the same daemon. */
export function checkOneDaemon({ socket, config }: QueryOptions): void {
  if (socket === undefined || config === undefined) return;
  const { named, beside } = socketsIn(config);
  // The folder of a default socket depends on the daemon's user.
  const defaults = [defaultSocket(), beside ?? ""].map((path) => basename(path));
  if (named ? realPath(named) === realPath(socket) : defaults.includes(basename(socket))) return;
  throw new TextError(
    `--socket names ${socket}, but ${config} has ${named ?? "the default socket"}; ` +
      "leave one of the two out",
  );
}

/** The config is not validated, so that a query works while the rest of it is being edited. */
function socketsIn(config: string | undefined): Sockets {
  try {
    return socketsWrittenIn(config);
  } catch (error) {
    const isBroken = error instanceof ConfigError || error instanceof TextError;
    const [named] = isBroken ? socketsOfProcesses(config!) : [];
    if (!named) throw error;
    return { named };
  }
}

function socketsWrittenIn(config: string | undefined): Sockets {
  const { control_socket, rloc } = (config ? readOutline(config) : {}) as Record<string, unknown>;
  if (typeof control_socket === "string") {
    return { named: resolve(dirname(config!), control_socket.trim()) };
  }
  const [address] = [rloc].flat();
  return typeof address === "string" ? { beside: socketBeside(`${parseAddress(address)}`) } : {};
}

/** A user who runs no daemon means the service, unless a config of their own is named. */
function nearestSocket(config: string | undefined): string {
  const own = defaultSocket();
  const system = config === undefined || resolve(config) === SYSTEM_CONFIG;
  return system && isAbsent(own) && !isAbsent(SYSTEM_SOCKET) ? SYSTEM_SOCKET : own;
}

/** A path in a closed folder may exist. Opening it then gives the user the right error. */
function isAbsent(path: string): boolean {
  try {
    Deno.lstatSync(path);
    return false;
  } catch (error) {
    return !(error instanceof Deno.errors.PermissionDenied);
  }
}

function realPath(path: string): string {
  return attempt(() => Deno.realPathSync(path)) ?? resolve(path);
}
