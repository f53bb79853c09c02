/** Makes a Unix socket's file again, in a process that has given up Deno's permissions. */

import { dirname } from "node:path";
import { CLOEXEC, cString, Errno, errno, libc, NONBLOCK } from "./libc.ts";
import { listenOnUnix } from "./listeners.ts";
import { AF, SocketType, unixAddress } from "./socket-calls.ts";

const SYMBOLS = {
  access: { parameters: ["buffer", "i32"], result: "i32" },
  mkdir: { parameters: ["buffer", "u32"], result: "i32" },
  umask: { parameters: ["u32"], result: "u32" },
} as const;

export class SocketFile {
  readonly #path: string;
  readonly #calls = Deno.dlopen("libc.so.6", SYMBOLS).symbols;

  /** `loadLibc` must have succeeded, and the permissions must still be there. */
  constructor(path: string) {
    this.#path = path;
  }

  get missing(): boolean {
    return this.#calls.access(cString(this.#path), 0) < 0 && errno() === Errno.ENOENT;
  }

  /** Removes the file if no process listens on it. */
  removeIfDead(): void {
    const fd = libc.socket(AF.unix, SocketType.stream | NONBLOCK | CLOEXEC, 0);
    if (fd < 0) return;
    const address = unixAddress(this.#path);
    const dead = libc.connect(fd, address, address.length) < 0 && errno() === Errno.ECONNREFUSED;
    libc.close(fd);
    if (dead) libc.unlink(cString(this.#path));
  }

  /** Makes the socket's folder, unless it exists. */
  makeFolder(): void {
    this.#calls.mkdir(cString(dirname(this.#path)), 0o700);
  }

  /** Creates the socket with mode 0600. Throws a `SystemError`. */
  listen(): number {
    const { umask } = this.#calls;
    const mask = umask(0o177);
    try {
      return listenOnUnix(this.#path);
    } finally {
      umask(mask);
    }
  }
}
