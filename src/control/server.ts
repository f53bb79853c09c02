/** The Unix socket on which the daemon answers the CLI. Only its own user and root can open it. */

import { type Clock, nextTurn } from "../host/clock.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { cString, libc } from "../io/linux/libc.ts";
import { LEAVING_TIME, linger } from "../io/sockets/network.ts";
import { TextError } from "../wire/text.ts";
import { accept } from "./connections.ts";
import { type Connection, type ControlRequest, readLines, Refusal, writeLine } from "./protocol.ts";

/** The rows of an answer, produced as they are read. May throw a `TextError` or a `Refusal`. */
export type Answerer = (request: ControlRequest) => Iterable<unknown> | Promise<Iterable<unknown>>;

/** Before the path, in the name under which a supervisor holds the socket. */
export const HELD_AS = "control ";

const MAX_CLIENTS = 64;
const MAX_REQUEST = 4096;
const REQUEST_TIMEOUT = 5000;
/** Rows between two turns of the packet path. */
const BATCH = 256;
/** A client whose answer takes long gets an empty batch this often. */
const SIGN_OF_LIFE = 1000;

export class ControlServer {
  readonly path: string;
  readonly #listener: Deno.UnixListener | number;
  readonly #clients = new Set<Connection>();
  #stopAccepting: (() => void) | undefined;

  /** A number is a descriptor that a supervisor holds. */
  constructor(path: string, listener: Deno.UnixListener | number) {
    this.path = path;
    this.#listener = listener;
    if (typeof listener !== "number") this.#stopAccepting = () => listener.close();
  }

  /** Serves until `close` or `leave`. */
  serve(answer: Answerer, clock: Clock, onError: (error: unknown) => void): void {
    this.#stopAccepting = accept(this.#listener, (client) => {
      if (this.#clients.size >= MAX_CLIENTS) this.#drop(this.#clients.values().next().value!);
      this.#clients.add(client);
      this.#converse(client, answer, clock, onError).catch(() => {}).finally(() =>
        this.#drop(client)
      );
    });
  }

  /** Leaves new clients to a successor, and gives the others a moment. */
  async leave(): Promise<void> {
    this.#stopAccepting?.();
    await linger(() => this.#clients.size > 0, LEAVING_TIME);
  }

  close(): void {
    for (const client of this.#clients) this.#drop(client);
    this.#stopAccepting?.();
  }

  /** Closing removes the file only of a socket that no supervisor holds. */
  unlink(): void {
    if (typeof this.#listener === "number") libc.unlink(cString(this.path));
  }

  /** Removes the file of a predecessor's socket, if that had another path. */
  discardOthers({ unclaimed }: Descriptors): void {
    for (const name of unclaimed.filter((each) => each.startsWith(HELD_AS))) {
      libc.unlink(cString(name.slice(HELD_AS.length)));
    }
  }

  #drop(client: Connection): void {
    if (this.#clients.delete(client)) client.close();
  }

  /** Rejects when the client goes away. */
  async #converse(
    client: Connection,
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
        source ??= (await patiently(
          client,
          answer({ command: `${command}`, argument: argument?.toString() }),
        ))[Symbol.iterator]();
        while (rows.length < BATCH && !end) {
          const step = source.next();
          if (step.done) end = true;
          else rows.push(step.value);
        }
      } catch (error) {
        if (!(error instanceof TextError || error instanceof Refusal)) onError(error);
        const usage = error instanceof Refusal && error.usage || undefined;
        return await writeLine(client, { error: (error as Error).message, usage });
      }
      await writeLine(client, { rows, end: end || undefined });
    }
  }
}

async function patiently<T>(client: Connection, result: T | Promise<T>): Promise<T> {
  if (!(result instanceof Promise)) return result;
  const timer = setInterval(() => writeLine(client, { rows: [] }).catch(() => {}), SIGN_OF_LIFE);
  return await result.finally(() => clearInterval(timer));
}
