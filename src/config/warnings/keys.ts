/** Keys that are no secret: those from the examples, and those that other users can read or replace. */

import { dirname, resolve } from "node:path";
import { attempt } from "../../io/attempt.ts";
import { printable, quote } from "../../wire/text.ts";
import { Accounts } from "../accounts.ts";
import { fileOf, keySources } from "../load.ts";
import type { Config } from "../schema.ts";
import { shellWord } from "../errors.ts";

/** The keys that appear in config/ and in the docs. A test checks that the list is complete. */
const EXAMPLE_KEYS = new Set([
  "replace this key",
  "replace this site key",
  "replace this subscriber key",
  "the same on both",
  "the site's key",
  "try it",
  "new",
]);

export function* exampleKeyWarnings(config: Config): Generator<string, void> {
  for (const [where, { key, key_file }] of keySources(config)) {
    if (key === undefined || !EXAMPLE_KEYS.has(key.toLowerCase())) continue;
    const subject = key_file ? `${where}.key_file: has a key` : `${where}.key: is a key`;
    yield `${subject} from the examples, which anybody can read; replace it on all machines that share it, as by one from "openssl rand -hex 32"`;
  }
}

type Warnings = Generator<string, void>;

const [GROUP_READ, GROUP_WRITE, OTHERS_READ, OTHERS_WRITE] = [0o040, 0o020, 0o004, 0o002];
const STICKY = 0o1000;

/** Read at the start, since a running daemon has dropped the permission to ask. */
const SELF = attempt(() => ({ uid: Deno.uid(), gid: Deno.gid() }));

export function* exposureWarnings(config: Config): Warnings {
  const file = fileOf(config);
  if (file === undefined || Deno.build.os === "windows") return;
  const sources = keySources(config).filter(([, { key }]) => key !== undefined);
  const check = new PermissionCheck(file);
  const inline = sources.find(([, { key_file }]) => key_file === undefined);
  yield* check.inspect(file, inline ? `${inline[0]}.key` : "the config", inline !== undefined);
  for (const [where, { key_file }] of sources) {
    if (key_file !== undefined) yield* check.inspect(key_file, `${where}.key_file`, true);
  }
}

/** Warns once of each file and folder. Those that this process may not look at are skipped. */
class PermissionCheck {
  readonly #accounts = new Accounts();
  readonly #seen = new Set<string>();
  readonly #configOwner: number | null | undefined;

  constructor(config: string) {
    this.#configOwner = attempt(() => Deno.statSync(config).uid);
  }

  *inspect(path: string, where: string, secret: boolean): Warnings {
    const info = this.#statOnce(path);
    if (!info?.isFile) return;
    const warning = this.#fileWarning(path, info, secret);
    if (warning) yield `${where}: ${warning}`;
    // Whoever can write a folder on the way to the link or to its target can put another file there.
    for (const start of [resolve(path), attempt(() => Deno.realPathSync(path)) ?? "/"]) {
      for (let folder = dirname(start); !this.#seen.has(folder); folder = dirname(folder)) {
        const who = this.#writersOf(this.#statOnce(folder));
        if (!who) continue;
        yield `${where}: ${who} can replace ${quote(path)}, by writing the folder ${
          quote(folder)
        }; run: chmod go-w ${printable(shellWord(folder))}`;
      }
    }
  }

  #statOnce(path: string): Deno.FileInfo | undefined {
    if (this.#seen.has(path)) return undefined;
    this.#seen.add(path);
    return attempt(() => Deno.statSync(path));
  }

  #fileWarning(path: string, info: Deno.FileInfo, secret: boolean): string | undefined {
    const accounts = this.#accounts;
    const { uid, gid } = info;
    const [mode, word] = [info.mode!, printable(shellWord(path))];
    const isPrivate = accounts.isPrivateGroup(gid, uid);
    // Where groups have no names, the agent's own group counts as the service's.
    const ofService = accounts.isServiceGroup(gid) || !accounts.known && gid === SELF?.gid;
    const readers = secret ? OTHERS_READ | (isPrivate || ofService ? 0 : GROUP_READ) : 0;
    const writers = OTHERS_WRITE | (isPrivate && !secret ? 0 : GROUP_WRITE);
    const open = mode & (readers | writers);
    if (open) {
      const who = open & (OTHERS_READ | OTHERS_WRITE) ? "every user" : this.#group(gid);
      const bits = open & (OTHERS_READ | OTHERS_WRITE) ? open & 0o007 : open;
      const verbs = [bits & readers && "read", bits & writers && "write"].filter(Boolean);
      const change = !secret ? "go-w" : ofService ? "640" : "600";
      const state = `mode ${(mode & 0o777).toString(8)}`;
      return `${who} can ${verbs.join(" and ")} ${
        quote(path)
      } (${state}); run: chmod ${change} ${word}`;
    }
    if ([0, SELF?.uid, this.#configOwner].includes(uid) || accounts.isServiceUser(uid)) return;
    return `${
      quote(path)
    } belongs to user ${uid}, who can read and write it; run: chown ${this.#configOwner} ${word}`;
  }

  #writersOf(folder: Deno.FileInfo | undefined): string | undefined {
    if (!folder || folder.mode! & STICKY) return undefined;
    const { mode, gid, uid } = folder;
    if (mode! & OTHERS_WRITE) return "every user";
    const shared = mode! & GROUP_WRITE && !this.#accounts.isPrivateGroup(gid, uid);
    return shared ? this.#group(gid) : undefined;
  }

  #group(gid: number | null): string {
    return `the group ${printable(this.#accounts.groupName(gid))}`;
  }
}
