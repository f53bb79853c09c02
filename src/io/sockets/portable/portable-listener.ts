/** Accepts TCP connections. A server of node:net would never accept again after one failure. */

import { Duplex } from "node:stream";
import { sleep } from "../../real-clock.ts";
import { writeAll } from "../../write-all.ts";

const READ_SIZE = 64 << 10;
const BACKLOG = 1024;

/** How long the listener pauses when the process has run out of descriptors. */
const ACCEPT_PAUSE = 100;

/** As much of a socket of node:net as a `PortableStream` needs. */
export interface TcpSocket extends Duplex {
  setNoDelay(on: boolean): unknown;
  setKeepAlive(on: boolean, delay: number): unknown;
}

/** Throws the runtime's error. */
export function listen(
  hostname: string,
  port: number,
  onClient: (socket: TcpSocket, from: string) => void,
): { close(): void } {
  const listener = Deno.listen({ hostname, port, tcpBacklog: BACKLOG });
  let open = true;
  (async (): Promise<void> => {
    while (open) {
      const client = await listener.accept().catch(() => undefined);
      if (client) onClient(socketOf(client), client.remoteAddr.hostname);
      else if (open) await sleep(ACCEPT_PAUSE);
    }
  })();
  return {
    close(): void {
      open = false;
      listener.close();
    },
  };
}

function socketOf(client: Deno.TcpConn): TcpSocket {
  let buffer: Uint8Array | undefined;
  const stream = new Duplex({
    read(): void {
      client.read(buffer ??= new Uint8Array(READ_SIZE)).then(
        (length) => this.push(length === null ? null : buffer!.slice(0, length)),
        (error) => this.destroy(error),
      );
    },
    write: (bytes, _, done) => void writeAll(client, bytes).then(() => done(), done),
    final: (done) => void client.closeWrite().then(() => done(), done),
    destroy(error, done): void {
      client.close();
      done(error);
    },
  });
  return Object.assign(stream, {
    setNoDelay: (on: boolean) => client.setNoDelay(on),
    setKeepAlive: (on: boolean) => client.setKeepAlive(on),
  });
}
