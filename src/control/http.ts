/** Serves one HTTP request on each connection that a `ConnectionLimiter` has admitted. */

import { Buffer } from "node:buffer";
import { createServer } from "node:http";
import { Duplex } from "node:stream";
import { writeAll } from "../io/write-all.ts";
import type { ClientHandler } from "./connection-limiter.ts";
import type { Connection } from "./protocol.ts";

export type Page = [status: number, body: string, type?: string, headers?: Record<string, string>];

const HEAD_SIZE = 1024;
const READ_SIZE = 4096;

/** The time that a client has to read its answer. */
const ANSWER_TIMEOUT = 5000;

export function overHttp(pageFor: (url: string, method: string) => Promise<Page>): ClientHandler {
  /** The callback for each connection's first request. Further requests get no answer. */
  const waiting = new WeakMap<object, () => void>();
  const server = createServer(async ({ socket, url, method }, response) => {
    const asked = waiting.get(socket);
    if (!waiting.delete(socket)) return;
    asked!();
    const [status, body, type = "text/plain; charset=utf-8", headers] = await pageFor(url!, method!)
      .catch((): Page => [400, "bad request\n"]);
    response.writeHead(status, {
      "connection": "close",
      "content-type": type,
      "content-length": Buffer.byteLength(body),
      "x-content-type-options": "nosniff",
      ...headers,
    }).end(body);
  });
  // A client may close its side once it has asked, as netcat does.
  Object.assign(server, { httpAllowHalfOpen: true });
  return async (client, asked) => {
    const head = await headOf(client);
    if (head.length === 0) return;
    await new Promise<void>((resolve) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      const stream = streamOf(client);
      stream.push(head);
      const end = (): void => {
        clearTimeout(timer);
        stream.destroy();
        resolve();
      };
      waiting.set(stream, () => {
        asked();
        timer = setTimeout(end, ANSWER_TIMEOUT);
      });
      server.emit("connection", stream.on("error", end).on("finish", end).on("close", end));
    });
  };
}

/** Reads until the headers may be complete. A client that never gets so far costs no parser. */
async function headOf(client: Connection): Promise<Uint8Array> {
  const buffer = Buffer.allocUnsafe(HEAD_SIZE);
  let size = 0;
  while (size < HEAD_SIZE && !/\n\r?\n/.test(buffer.toString("latin1", 0, size))) {
    const length = await client.read(buffer.subarray(size));
    if (length === null) break;
    size += length;
  }
  return buffer.subarray(0, size);
}

function streamOf(client: Connection): Duplex {
  return new Duplex({
    read(): void {
      const buffer = new Uint8Array(READ_SIZE);
      client.read(buffer).then(
        (length) => this.push(length === null ? null : buffer.subarray(0, length)),
        (error) => this.destroy(error),
      );
    },
    write: (bytes, _, done) => void writeAll(client, bytes).then(() => done(), done),
  });
}
