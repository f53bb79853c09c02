/** The Unix socket on which the daemon answers the CLI. Only its own user and root can open it. */

import type { Clock } from "../host/clock.ts";
import { inSlices } from "../host/jobs.ts";
import type { Descriptors } from "../io/linux/descriptors.ts";
import { cString, libc } from "../io/linux/libc.ts";
import { sleep } from "../io/real-clock.ts";
import type { ChannelContext } from "../io/sockets/batched/native-channel.ts";
import { TextError } from "../wire/text.ts";
import { ConnectionLimiter } from "./connection-limiter.ts";
import { runtimeListener, storedListener } from "./connections.ts";
import {
  type Answer,
  type Connection,
  type ControlRequest,
  LiveAnswer,
  readLines,
  Refusal,
  writeLine,
} from "./protocol.ts";

/** May throw a `TextError` or a `Refusal`. */
export type Answerer = (request: ControlRequest) => Answer;

/** The supervisor's store has the socket under this prefix and the path. */
export const STORE_PREFIX = "control ";

const MAX_REQUEST = 4096;
/** Rows in one line of the answer, and rows made between two checks for waiting packets. */
const BATCH = 256;
const STEP = 16;
/** A client whose answer takes long gets an empty batch this often. */
const KEEP_ALIVE = 1000;
/** How often a live answer is asked for its rows. */
const LIVE_TICK = 20;

export class ControlServer {
  readonly path: string;
  readonly #listener: Deno.UnixListener | number;
  readonly #live = new Set<LiveAnswer>();
  #limiter: ConnectionLimiter | undefined;

  /** A `listener` that is a number is a descriptor from the supervisor's store. */
  constructor(path: string, listener: Deno.UnixListener | number) {
    this.path = path;
    this.#listener = listener;
    if (typeof listener !== "number") {
      this.#limiter = new ConnectionLimiter(runtimeListener(listener));
    }
  }

  /** Serves until `close` or `leave`. Only a stored socket needs the poller of `context`. */
  serve(answer: Answerer, context: ChannelContext, onError: (error: unknown) => void): void {
    this.#limiter ??= new ConnectionLimiter(storedListener(this.#listener as number, context));
    this.#limiter.serve(async (client, asked) => {
      const { value } = await readLines(client, MAX_REQUEST).next();
      asked();
      await this.#reply(client, JSON.parse(value), answer, context.clock, onError);
    });
  }

  /** Leaves new clients to a successor, and gives the connected ones a moment to finish. */
  async leave(): Promise<void> {
    this.#endLiveAnswers();
    await this.#limiter?.leave();
  }

  close(): void {
    this.#endLiveAnswers();
    this.#limiter?.close();
  }

  #endLiveAnswers(): void {
    for (const each of this.#live) each.close();
  }

  /** Removes a stored socket's file. Deno removes the file of any other as it closes the socket. */
  unlink(): void {
    if (typeof this.#listener === "number") libc.unlink(cString(this.path));
  }

  /** Removes the predecessor's socket file, if a restart has changed the path. */
  discardOthers({ unclaimed }: Descriptors): void {
    for (const name of unclaimed.filter((each) => each.startsWith(STORE_PREFIX))) {
      libc.unlink(cString(name.slice(STORE_PREFIX.length)));
    }
  }

  /** Rejects when the client goes away. */
  async #reply(
    client: Connection,
    { command, argument, within }: ControlRequest,
    answer: Answerer,
    clock: Clock,
    onError: (error: unknown) => void,
  ): Promise<void> {
    let source: Iterator<unknown> | undefined;
    for (let end = false; !end;) {
      let rows: unknown[];
      try {
        if (!source) {
          const result = answer({
            command: `${command}`,
            argument: argument?.toString(),
            within: within?.toString(),
          });
          if (result instanceof LiveAnswer) return await this.#stream(client, result);
          source = (await withKeepAlives(client, result))[Symbol.iterator]();
        }
        rows = await inSlices(clock, nextRows(source));
        end = rows.length < BATCH;
      } catch (error) {
        if (!(error instanceof TextError || error instanceof Refusal)) onError(error);
        const usage = error instanceof Refusal && error.usage || undefined;
        return await writeLine(client, { error: (error as Error).message, usage });
      }
      await writeLine(client, { rows, end: end || undefined });
    }
  }

  /** Resolves when the client has gone or the answer is closed, though a write may still hang. */
  #stream(client: Connection, live: LiveAnswer): Promise<void> {
    this.#live.add(live);
    live.onClose(() => this.#live.delete(live));
    pump(client, live).catch(() => live.close());
    return new Promise((resolve) => live.onClose(resolve));
  }
}

function* nextRows(source: Iterator<unknown>): Generator<void, unknown[]> {
  const rows: unknown[] = [];
  for (let step; rows.length < BATCH && !(step = source.next()).done;) {
    if (rows.push(step.value) % STEP === 0) yield;
  }
  return rows;
}

/** Writes one batch at a time. The next keep-alive finds out if the client has gone. */
async function pump(client: Connection, live: LiveAnswer): Promise<void> {
  for (let sentAt = -Infinity; live.open; await sleep(LIVE_TICK)) {
    const rows = live.take(BATCH);
    if (rows.length === 0 && performance.now() - sentAt < KEEP_ALIVE) continue;
    await writeLine(client, { rows });
    sentAt = performance.now();
  }
}

async function withKeepAlives<T>(client: Connection, result: T | Promise<T>): Promise<T> {
  if (!(result instanceof Promise)) return result;
  const timer = setInterval(() => writeLine(client, { rows: [] }).catch(() => {}), KEEP_ALIVE);
  return await result.finally(() => clearInterval(timer));
}
