/** Writes files that hold keys: for their owner alone, or also for the service that must read them. */

import { type Stats, statSync } from "node:fs";
import { Accounts } from "../../../config/accounts.ts";
import { attempt } from "../../../io/attempt.ts";
import { fileProblem } from "../../../io/system-error.ts";
import { Failure } from "../../output.ts";

export class Folder {
  readonly path: string;
  /** Whether the service's group is to read the files. */
  readonly ofService: boolean;
  /** The group that is to read the files, if any. */
  readonly #gid: number | undefined;

  /** A `config` that is replaced may have been opened to a group on purpose. */
  constructor(path: string, config: string) {
    const accounts = new Accounts();
    const [folder, old] = [path, config].map(inspect);
    const service = [folder, old].find((each) => each && accounts.isServiceGroup(each.gid));
    const shared = old && (old.mode & 0o077) === 0o040 && old.gid !== Deno.gid() ? old : undefined;
    this.path = path;
    this.ofService = service !== undefined;
    this.#gid = Deno.uid() === 0 ? (service ?? shared)?.gid : undefined;
  }

  /** An existing file keeps its owner, and is closed to other users before the text is written. */
  write(file: string, text: string, replace: boolean): void {
    writing(file, () => {
      Deno.openSync(file, { write: true, create: true, createNew: !replace, mode: 0o600 }).close();
      this.protect(file);
      Deno.writeTextFileSync(file, text);
    });
  }

  protect(file: string): void {
    writing(file, () => {
      if (!Deno.statSync(file).isFile) return;
      if (this.#gid !== undefined) Deno.chownSync(file, null, this.#gid);
      Deno.chmodSync(file, this.#gid === undefined ? 0o600 : 0o640);
    });
  }
}

/** Undefined if `path` is missing, or closed to this process. */
export function inspect(path: string): Stats | undefined {
  return attempt(() => statSync(path));
}

/** Whether `path` names a descriptor, as /dev/stdin does, and so another file for each process. */
export function isDescriptor(path: string): boolean {
  return /^\/(dev\/(std(in|out|err)$|fd\/)|proc\/)/.test(path);
}

export function existsAlready(file: string): Failure {
  return new Failure(`${file} exists already; --force replaces it`);
}

function writing(file: string, task: () => void): void {
  try {
    task();
  } catch (error) {
    if (error instanceof Failure) throw error;
    if (error instanceof Deno.errors.AlreadyExists) throw existsAlready(file);
    throw new Failure(`cannot write ${file}: ${fileProblem(error)}`);
  }
}
