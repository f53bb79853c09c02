/** The clients of the control socket, whether the runtime has opened it or a supervisor holds it. */

import { createServer, type Socket } from "node:net";
import { sleep } from "../io/real-clock.ts";
import type { Connection } from "./protocol.ts";

/** Accepts until the function that it returns is called. A number is a listening descriptor. */
export function accept(
  listener: Deno.UnixListener | number,
  onClient: (client: Connection) => void,
): () => void {
  if (typeof listener === "number") {
    const server = createServer(
      { allowHalfOpen: true },
      (socket) => onClient(connectionOf(socket)),
    );
    server.on("error", () => {}).listen({ fd: listener });
    return () => void server.close();
  }
  (async (): Promise<void> => {
    for (;;) {
      try {
        onClient(await listener.accept());
      } catch (error) {
        if (error instanceof Deno.errors.BadResource || error instanceof Deno.errors.Interrupted) {
          return;
        }
        // Out of descriptors, most likely.
        await sleep(100);
      }
    }
  })();
  return () => listener.close();
}

function connectionOf(socket: Socket): Connection {
  const chunks: AsyncIterator<Uint8Array> = socket.on("error", () => {})[Symbol.asyncIterator]();
  return {
    // A request is far shorter than the buffer, and what follows it is never read.
    async read(buffer): Promise<number | null> {
      const { done, value } = await chunks.next();
      if (!done) buffer.set(value.subarray(0, buffer.length));
      return done ? null : Math.min(value.length, buffer.length);
    },
    write: (bytes) =>
      new Promise((resolve, reject) =>
        socket.write(bytes, (error) => error ? reject(error) : resolve(bytes.length))
      ),
    close: () => void socket.destroy(),
  };
}
