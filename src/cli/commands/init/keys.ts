/**
 * The keys of a new config. A key that another machine needs too gets a file, which can be copied
 * there without appearing on a command line. An existing key file is kept, so that the machines
 * that share its key go on working.
 */

import { basename, dirname, extname, join, resolve } from "node:path";
import { fileReader, now } from "../../../config/files.ts";
import { readingKey } from "../../../config/load.ts";
import { attempt } from "../../../io/attempt.ts";
import { TextError, toHex } from "../../../wire/text.ts";
import { type Folder, inspect, isDescriptor } from "./folder.ts";
import { type KeyLines, setting } from "./texts.ts";
import type { InitOptions, Setup } from "./options.ts";

export interface KeyFile {
  readonly path: string;
  readonly key: string;
  /** A file that is "kept" lies beside the config, and one that is "named" elsewhere. */
  readonly origin: "fresh" | "copied" | "kept" | "named";
}

export function freshKey(): string {
  return toHex(crypto.getRandomValues(new Uint8Array(32)));
}

/**
 * Chooses the keys, and writes no file. A config without a folder goes to a pipe, with its keys
 * inline.
 */
export class Keys implements KeyLines {
  /** The key files by purpose: "peers", "site", or "site NAME". */
  readonly files: Map<string, KeyFile> = new Map();

  readonly #setup: Setup;
  readonly #options: InitOptions;
  readonly #folder: Folder | undefined;
  /** The default name of a key file: agent.key for agent.toml. */
  readonly #ownName: string;

  constructor(file: string, folder: Folder | undefined, setup: Setup, options: InitOptions) {
    this.#setup = setup;
    this.#options = options;
    this.#folder = folder;
    this.#ownName = `${basename(file, extname(file))}.key`;
    if (options.keyFile !== undefined && setup.sites.size > 1) {
      throw new TextError(
        "--key-file gives one key, and each site needs its own; put each beside the config as NAME.key",
      );
    }
  }

  peers(): string {
    if (this.#setup.role === "router") return this.#line("peers", "peers.key");
    const { keyFile } = this.#options;
    return keyFile === undefined ? inline(freshKey()) : this.#line("peers", this.#ownName, keyFile);
  }

  ownSite(): string {
    return this.#line("site", this.#ownName, this.#options.keyFile);
  }

  site(name: string): string {
    return this.#line(`site ${name}`, `${name}.key`, this.#options.keyFile);
  }

  /**
   * `name` is that of a new file beside the config, in case no file is `given` or it is unusable.
   */
  #line(purpose: string, name: string, given?: string): string {
    const folder = this.#folder;
    const source = given === "-" ? "/dev/stdin" : given && resolve(given);
    if (!folder) {
      const key = source ? read(source) : freshKey();
      if (!source || !isRegularFile(source)) return inline(key);
      this.files.set(purpose, { path: source, key, origin: "named" });
      return setting("key_file", source);
    }
    const file = this.#place(folder, join(folder.path, name), source);
    this.files.set(purpose, file);
    const beside = dirname(file.path) === folder.path;
    return setting("key_file", beside ? basename(file.path) : file.path);
  }

  #place(folder: Folder, own: string, source = own): KeyFile {
    const beside = dirname(source) === folder.path;
    // The unit lets the service read no other folder.
    const usable = beside || !folder.ofService;
    if (usable && !inspect(source)) return { path: source, key: freshKey(), origin: "fresh" };
    const key = read(source);
    if (usable && isRegularFile(source)) {
      return { path: source, key, origin: beside ? "kept" : "named" };
    }
    return copyOf(key, own);
  }
}

/** A file with another key may be that key's last copy, so agent.key is followed by agent-2.key. */
function copyOf(key: string, own: string): KeyFile {
  for (let number = 1;; number++) {
    const path = number === 1 ? own : own.replace(/\.key$/, `-${number}.key`);
    if (!inspect(path)) return { path, key, origin: "copied" };
    if (isRegularFile(path) && attempt(() => read(path)) === key) {
      return { path, key, origin: "kept" };
    }
  }
}

/** Whether a daemon can read the same key from `path` later, unlike from a pipe. */
function isRegularFile(path: string): boolean {
  return !isDescriptor(path) && inspect(path)?.isFile() === true;
}

function inline(key: string): string {
  return setting("key", key);
}

function read(path: string): string {
  const key = now(readingKey(path, fileReader()));
  if (key instanceof TextError) throw new TextError(`the key in ${path}: ${key.message}`);
  return key;
}
