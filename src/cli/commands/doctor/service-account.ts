/**
 * The account that will run the daemon: the user of the unit that names the config, or this one.
 */

import { accessSync, constants, existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { attempt } from "../../../io/attempt.ts";

export const CAPABILITIES = {
  CAP_NET_BIND_SERVICE: 10,
  CAP_NET_ADMIN: 12,
  CAP_NET_RAW: 13,
} as const;
export type Capability = keyof typeof CAPABILITIES;

export interface ServiceAccount {
  /** Such as "this user" or "the service's user itr-agent". */
  readonly name: string;
  /** Absent for the user who runs `doctor`. */
  readonly user?: string;
  /** The settings of the systemd unit, if one names the config. */
  readonly unit?: Unit;
  /** The unit names a user that does not exist. */
  readonly missing?: boolean;
  /** Undefined without a unit, since the capabilities then depend on how the daemon is started. */
  has(capability: Capability): boolean | undefined;
  may(access: "read" | "write", path: string): boolean;
}

/** The values of each setting of a unit, split into words. */
export type Unit = ReadonlyMap<string, readonly string[]>;

const SERVICE_USER = "itr-agent";
const UNIT = "itr-agent.service";

/** The folders with units, in the order of precedence. systemd reads the same variable. */
function unitFolders(): string[] {
  return Deno.env.get("SYSTEMD_UNIT_PATH")?.split(":").filter(Boolean) ??
    ["/etc", "/run", "/usr/local/lib", "/usr/lib", "/lib"].map((top) => `${top}/systemd/system`);
}

export function textOf(path: string): string {
  return attempt(() => readFileSync(path, "utf8")) ?? "";
}

function rows(path: string): string[][] {
  return textOf(path).split("\n").map((line) => line.split(":"));
}

/** Without a unit, root may still look at a config that belongs to the service. */
function ownerOf(file: string): string | undefined {
  const { uid, gid } = statSync(file);
  const [, , user, group] = rows("/etc/passwd").find(([name]) => name === SERVICE_USER) ?? [];
  return Deno.uid() === 0 && (`${uid}` === user || `${gid}` === group) ? SERVICE_USER : undefined;
}

export function serviceAccountOf(file: string): ServiceAccount {
  const found = readUnit();
  const unit = found?.get("ExecStart")?.includes(resolve(file)) ? found : undefined;
  const user = unit ? unit.get("User")?.at(-1) ?? "root" : ownerOf(file);
  if (!user) return currentUser();
  const passwd = rows("/etc/passwd").find(([name, , id]) => name === user || id === user);
  const name = `the service's user ${user}`;
  const isRoot = passwd?.[2] === "0";
  const has: ServiceAccount["has"] = (capability) =>
    !unit
      ? undefined
      : unit.get(isRoot ? "CapabilityBoundingSet" : "AmbientCapabilities")?.includes(capability) ??
        isRoot;
  if (!passwd) return { name, user, unit, has, missing: true, may: () => true };
  const named = [...unit?.get("Group") ?? [], ...unit?.get("SupplementaryGroups") ?? []];
  const groups = rows("/etc/group")
    .filter(([group, , , members]) => named.includes(group) || members?.split(",").includes(user))
    .map(([, , id]) => Number(id)).concat(Number(passwd[3]));
  const grants = (path: string, bits: number): boolean => {
    const info = attempt(() => statSync(path));
    if (!info || isRoot) return true;
    const shift = info.uid === Number(passwd[2]) ? 6 : groups.includes(info.gid) ? 3 : 0;
    return (info.mode >> shift & bits) === bits;
  };
  const reaches = (path: string): boolean =>
    path === "/" || grants(dirname(path), constants.X_OK) && reaches(dirname(path));
  return {
    name,
    user,
    unit,
    has,
    may: (access, path) => reaches(path) && grants(path, BITS[access]),
  };
}

/** Only folders are checked for writing, so writing needs the search bit too. */
const BITS = { read: constants.R_OK, write: constants.W_OK | constants.X_OK };

function currentUser(): ServiceAccount {
  const effective = /^CapEff:\s*(\w+)/m.exec(textOf("/proc/self/status"))?.[1];
  return {
    name: "this user",
    has: (capability) =>
      effective
        ? (BigInt(`0x${effective}`) >> BigInt(CAPABILITIES[capability]) & 1n) > 0
        : Deno.uid() === 0,
    may: (access, path) => attempt(() => accessSync(path, BITS[access]) ?? true) ?? false,
  };
}

/** The unit with its drop-ins. A setting adds to the earlier ones, and an empty one clears them. */
function readUnit(): Unit | undefined {
  const folders = unitFolders();
  const main = folders.map((folder) => join(folder, UNIT)).find(existsSync);
  if (!main) return undefined;
  const dropIns = new Map(
    folders.toReversed().flatMap((folder) => {
      const names = attempt(() => readdirSync(join(folder, `${UNIT}.d`))) ?? [];
      return names.filter((name) => name.endsWith(".conf"))
        .map((name) => [name, join(folder, `${UNIT}.d`, name)] as const);
    }),
  );
  const files = [main, ...[...dropIns.keys()].sort().map((name) => dropIns.get(name)!)];
  const unit = new Map<string, string[]>();
  const text = files.map(textOf).join("\n").replaceAll("\\\n", " ");
  for (const [, key, value] of text.matchAll(/^[ \t]*(\w+)[ \t]*=(.*)$/gm)) {
    const words = value.match(/[^\s"']+/g);
    unit.set(key, words ? [...unit.get(key) ?? [], ...words] : []);
  }
  return unit;
}
