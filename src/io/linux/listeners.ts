/** Listening sockets that a supervisor can keep for the next daemon. */

import { dirname } from "node:path";
import type { Address } from "../../wire/address.ts";
import { SystemError } from "../system-error.ts";
import type { Descriptors } from "./descriptors.ts";
import {
  checked,
  CLOEXEC,
  cString,
  Errno,
  errno,
  errnoName,
  errnoText,
  libc,
  NONBLOCK,
} from "./libc.ts";
import {
  AF,
  bind,
  newSocket,
  Option,
  setOption,
  Shutdown,
  SocketType,
  unixAddress,
} from "./socket-calls.ts";

const BACKLOG = 511;

/** A `path` that starts with @ is in the abstract namespace. */
export function listenOnUnix(path: string, type: number = SocketType.stream): number {
  const fd = checked(libc.socket(AF.unix, type | NONBLOCK | CLOEXEC, 0), "open a socket");
  const address = unixAddress(path);
  if (libc.bind(fd, address, address.length) === 0 && libc.listen(fd, BACKLOG) === 0) return fd;
  const error = new SystemError(errnoText(), { code: errnoName() });
  libc.close(fd);
  throw error;
}

/** Shuts down the unclaimed listeners whose names start with `prefix`, in all processes. */
export function retire(descriptors: Descriptors, prefix: string): void {
  for (const name of descriptors.unclaimed.filter((each) => each.startsWith(prefix))) {
    libc.shutdown(descriptors.peek(name), Shutdown.both);
  }
}

/**
 * `replaced` is our own listener on the same port, which is about to be retired. SO_REUSEPORT is
 * set on both only for the bind, so that no other process can share the port later.
 */
export function listenOnTcp(
  what: string,
  address: Address,
  port: number,
  replaced?: number,
): number {
  const fd = newSocket(address.family, SocketType.stream);
  setOption(fd, Option.reuseAddress, 1);
  const sharing = replaced === undefined ? [] : [fd, replaced];
  for (const each of sharing) setOption(each, Option.reusePort, 1);
  try {
    bind(fd, what, address, port);
    checked(libc.listen(fd, BACKLOG), `listen on TCP port ${port}`);
    return fd;
  } finally {
    for (const each of sharing) setOption(each, Option.reusePort, 0);
  }
}

const SYMBOLS = {
  access: { parameters: ["buffer", "i32"], result: "i32" },
  mkdir: { parameters: ["buffer", "u32"], result: "i32" },
  umask: { parameters: ["u32"], result: "u32" },
} as const;

/** Makes a Unix socket's file again, in a process that has dropped Deno's permissions. */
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
