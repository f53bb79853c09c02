/** The machine's users and groups, as far as access to keys goes. libc knows LDAP's too. */

import { libc, loadLibc } from "../io/linux/libc.ts";

/** The user and the group that the service runs as. */
export const SERVICE_ACCOUNT = "itr-agent";

/** Room for a `struct passwd` or a `struct group`, followed by the strings that it points to. */
const [STRUCT_SIZE, ENTRY_SIZE] = [64, 64 << 10];

/** Offsets of the pointers `pw_name` or `gr_name`, and `gr_mem`. */
const [NAME, MEMBERS] = [0, 24];

interface Account {
  readonly name: string;
  /** Empty for a user. */
  readonly members: readonly string[];
}

/** Looks each ID up once, since a directory server may be slow. */
export class Accounts {
  /** False without libc, and then no ID has a name. */
  readonly known: boolean = loadLibc() === undefined;
  readonly #cache = new Map<string, Account | undefined>();

  isServiceGroup(gid: number | null): boolean {
    return this.#find("group", gid)?.name === SERVICE_ACCOUNT;
  }

  isServiceUser(uid: number | null): boolean {
    return this.#find("user", uid)?.name === SERVICE_ACCOUNT;
  }

  /** Whether the group is the user's own, with nobody else in it, as most systems arrange. */
  isPrivateGroup(gid: number | null, uid: number | null): boolean {
    if (!this.known) return gid === uid;
    const [group, user] = [this.#find("group", gid), this.#find("user", uid)];
    return group !== undefined &&
      [group.name, ...group.members].every((name) => name === user?.name);
  }

  groupName(gid: number | null): string {
    return this.#find("group", gid)?.name ?? `${gid}`;
  }

  #find(kind: "user" | "group", id: number | null): Account | undefined {
    if (!this.known || id === null) return undefined;
    const key = `${kind} ${id}`;
    if (!this.#cache.has(key)) this.#cache.set(key, lookUp(kind, id));
    return this.#cache.get(key);
  }
}

/** Follows pointers as offsets in its own buffer, as a running daemon may not dereference them. */
function lookUp(kind: "user" | "group", id: number): Account | undefined {
  const [entry, found] = [new Uint8Array(ENTRY_SIZE), new BigUint64Array(1)];
  const call = kind === "user" ? libc.getpwuid_r : libc.getgrgid_r;
  call(id, entry, entry.subarray(STRUCT_SIZE), BigInt(ENTRY_SIZE - STRUCT_SIZE), found);
  // On success, `found` is the address of `entry`.
  if (found[0] === 0n) return undefined;
  const follow = (at: number): number =>
    Number(new DataView(entry.buffer).getBigUint64(at, true) - found[0]);
  const text = (at: number): string =>
    new TextDecoder().decode(entry.subarray(at, entry.indexOf(0, at)));
  const members: string[] = [];
  if (kind === "group") {
    for (let at = follow(MEMBERS); at > 0 && follow(at) > 0; at += 8) {
      members.push(text(follow(at)));
    }
  }
  return { name: text(follow(NAME)), members };
}
