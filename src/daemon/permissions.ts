/** The Deno permissions of a running daemon. */

import type { Config } from "../config/schema.ts";

const NAMES = ["read", "write", "net", "env", "sys", "run", "ffi"] as const;

/**
 * Gives up what only the start needed. Reading and the network stay for reloads, which read key
 * files and look up host names. The libc calls that are loaded go on working; no others can be.
 */
export function dropPermissions({ state_dir }: Config): void {
  const kept = ["read", "net", ...state_dir ? ["write"] : []];
  for (const name of NAMES) if (!kept.includes(name)) Deno.permissions.revokeSync({ name });
}

/** The permissions that the process has without a limit to certain paths or hosts. */
export function grantedPermissions(): string[] {
  return NAMES.filter((name) => Deno.permissions.querySync({ name }).state === "granted");
}
