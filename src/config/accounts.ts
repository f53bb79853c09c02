/** The machine's groups, as far as access to keys goes. */

/** The user and the group that the service runs as. */
export const SERVICE_ACCOUNT = "itr-agent";

export class Accounts {
  readonly #groups = entriesOf("/etc/group");
  readonly #users = entriesOf("/etc/passwd");

  /** False where the files are closed to this process, as under the unit. */
  get known(): boolean {
    return this.#groups.length > 0;
  }

  isServiceGroup(gid: number | null): boolean {
    return this.#group(gid)?.[0] === SERVICE_ACCOUNT;
  }

  isServiceUser(uid: number | null): boolean {
    return this.#userName(uid) === SERVICE_ACCOUNT;
  }

  /** Whether the group is the user's own, with nobody else in it, as most systems arrange. */
  isPrivateGroup(gid: number | null, uid: number | null): boolean {
    if (!this.known) return gid === uid;
    const [name, , , members] = this.#group(gid) ?? [];
    return name !== undefined && name === this.#userName(uid) &&
      [name, ""].includes(members);
  }

  groupName(gid: number | null): string {
    return this.#group(gid)?.[0] ?? `${gid}`;
  }

  #userName(uid: number | null): string | undefined {
    return this.#users.find(([, , id]) => id === `${uid}`)?.[0];
  }

  #group(gid: number | null): string[] | undefined {
    return this.#groups.find(([, , id]) => id === `${gid}`);
  }
}

function entriesOf(file: string): string[][] {
  try {
    // On a terminal, Deno would stop to ask for what it has not been allowed.
    if (Deno.permissions.querySync({ name: "read", path: file }).state !== "granted") return [];
    return Deno.readTextFileSync(file).split("\n").map((line) => line.split(":"));
  } catch {
    return [];
  }
}
