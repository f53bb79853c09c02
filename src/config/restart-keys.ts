/** Which settings a running daemon cannot change. */

import type { Config } from "./schema.ts";
import { forwards, hasCache } from "./settings.ts";

/** These keys decide which sockets, devices and files are open, or how tables are sized. */
export const RESTART_KEYS: readonly string[] = [
  "rloc",
  "service_address",
  "control_socket",
  "state_dir",
  "control_port",
  "data_port",
  "mtu",
  "io",
  "udp_gso",
  "tcp_timeout",
  "peers.multicast",
  "peers.group",
  "peers.interface",
  "peers.multicast_ttl",
  "cache.max_entries",
  "limits.source_ports",
  "tun",
  "server.max_registrations",
  "tcp_auth",
  "metrics",
];

type Table = Record<string, unknown>;

/** `wanted` with the running values of the restart keys, and the restart keys that it changes. */
export function keepFixed(
  running: Config,
  wanted: Config,
): { config: Config; restartNeeded: string[] } {
  const next = { ...wanted };
  const kept: string[] = [];
  const keep = (key: string, from: Table = running, to: Table = next, name = key): void => {
    if (JSON.stringify(from[key]) === JSON.stringify(to[key])) return;
    to[key] = from[key];
    kept.push(name);
  };
  for (const role of ["peers", "server"] as const) {
    if (!running[role] === !next[role]) continue;
    Object.assign(next, { [role]: running[role] });
    kept.push(role);
  }
  for (const name of RESTART_KEYS) {
    const [outer, inner] = name.split(".") as [keyof Config, string?];
    if (!inner) keep(outer);
    else if (running[outer]) {
      const section = (next as Table)[outer] = { ...next[outer] as Table };
      keep(inner, running[outer] as Table, section, name);
    }
  }
  if (forwards(running) !== forwards(next)) keep("xtr");
  if (hasCache(running) !== hasCache(next)) keep("resolvers");
  return { config: next, restartNeeded: kept };
}
