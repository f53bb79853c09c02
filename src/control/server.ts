/** The Unix socket on which the daemon answers the CLI. Only its own user and root can open it. */

import { dirname } from "node:path";
import { type Clock, nextTurn } from "../host/clock.ts";
import { sleep } from "../io/real-clock.ts";
import { fileProblem, SystemError } from "../io/system-error.ts";
import { TextError } from "../wire/text.ts";
import { type ControlRequest, readLines, writeLine } from "./protocol.ts";

/** The rows of an answer, produced as they are read. May throw a `TextError`. */
export type Answerer = (request: ControlRequest) => Iterable<unknown>;

/** Another daemon answers on the socket. */
export class SocketInUse extends SystemError {}

const MAX_CLIENTS = 64;
const MAX_REQUEST = 4096;
const REQUEST_TIMEOUT = 5000;
/** Rows between two turns of the packet path. */
const BATCH = 256;
/** `sun_path` less its final zero. */
const MAX_PATH_BYTES = 107;

export class ControlServer {
  readonly path: string;
  readonly #listener: Deno.UnixListener;
  readonly #clients = new Set<Deno.Conn>();

  private constructor(path: string, listener: Deno.UnixListener) {
    this.path = path;
    this.#listener = listener;
  }

  /** Takes over a socket that a dead process has left. */
  static async open(path: string): Promise<ControlServer> {
    const refuse = (why: string): string => `cannot open the control socket ${path}: ${why}`;
    if (new TextEncoder().encode(path).length > MAX_PATH_BYTES) {
      throw new SystemError(
        refuse(`the path exceeds ${MAX_PATH_BYTES} bytes; shorten control_socket`),
      );
    }
    const existing = await Deno.lstat(path).catch(() => undefined);
    if (existing && !existing.isSocket) {
      throw new SystemError(refuse("a file of another kind is there; change control_socket"));
    }
    const other = existing &&
      await Deno.connect({ transport: "unix", path }).catch(() => undefined);
    if (other) {
      other.close();
      throw new SocketInUse(
        refuse("it is in use by a running agent; stop that, or change control_socket"),
      );
    }
    const mask = Deno.umask(0o077);
    try {
      if (existing) Deno.removeSync(path);
      Deno.mkdirSync(dirname(path), { recursive: true });
      Deno.umask(0o177);
      return new ControlServer(path, Deno.listen({ transport: "unix", path }));
    } catch (error) {
      throw new SystemError(refuse(`${fileProblem(error)}; change control_socket`));
    } finally {
      Deno.umask(mask);
    }
  }

  /** Runs until `close`. */
  async serve(
    answer: Answerer,
    clock: Clock,
    onError: (error: unknown) => void,
  ): Promise<void> {
    for (;;) {
      try {
        const client = await this.#listener.accept();
        if (this.#clients.size >= MAX_CLIENTS) this.#drop(this.#clients.values().next().value!);
        this.#clients.add(client);
        this.#converse(client, answer, clock, onError).catch(() => {}).finally(() =>
          this.#drop(client)
        );
      } catch (error) {
        if (error instanceof Deno.errors.BadResource || error instanceof Deno.errors.Interrupted) {
          return;
        }
        // Out of descriptors, most likely.
        await sleep(100);
      }
    }
  }

  close(): void {
    for (const client of this.#clients) this.#drop(client);
    this.#listener.close();
  }

  #drop(client: Deno.Conn): void {
    if (this.#clients.delete(client)) client.close();
  }

  /** Rejects when the client goes away. */
  async #converse(
    client: Deno.Conn,
    answer: Answerer,
    clock: Clock,
    onError: (error: unknown) => void,
  ): Promise<void> {
    const timer = setTimeout(() => this.#drop(client), REQUEST_TIMEOUT);
    const line = await readLines(client, MAX_REQUEST).next().finally(() => clearTimeout(timer));
    const { command, argument } = JSON.parse(line.value);
    let source: Iterator<unknown> | undefined;
    for (let end = false; !end; await nextTurn(clock)) {
      const rows: unknown[] = [];
      try {
        source ??= answer({ command: `${command}`, argument: argument?.toString() })
          [Symbol.iterator]();
        while (rows.length < BATCH && !end) {
          const step = source.next();
          if (step.done) end = true;
          else rows.push(step.value);
        }
      } catch (error) {
        if (!(error instanceof TextError)) onError(error);
        return await writeLine(client, { error: (error as Error).message });
      }
      await writeLine(client, { rows, end: end || undefined });
    }
  }
}
