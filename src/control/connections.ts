/**
 * Listeners and their clients, whether Deno has opened the socket or a supervisor keeps it. The
 * servers of node:net are of no use here: after one failed `accept` they never accept again.
 */

import { CLOEXEC, Errno, errno, errnoText, libc, NONBLOCK } from "../io/linux/libc.ts";
import { Ready } from "../io/linux/poller.ts";
import { addressIn, AF, SOCKADDR_SIZE } from "../io/linux/socket-calls.ts";
import { type ChannelContext, NativeChannel } from "../io/sockets/batched/native-channel.ts";
import type { Connection } from "./protocol.ts";

export interface Listener {
  /**
   * The next client, with its IP address if it has one. Rejects on a failure, and after `close`.
   */
  accept(): Promise<[Connection, string]>;
  close(): void;
}

/** Bytes that a client may send. A request is far shorter, and what follows is ignored. */
const MAX_INPUT = 64 << 10;

export function runtimeListener(listener: Deno.Listener): Listener {
  return {
    async accept(): Promise<[Connection, string]> {
      const client = await listener.accept();
      return [client, "hostname" in client.remoteAddr ? client.remoteAddr.hostname : ""];
    },
    close: () => listener.close(),
  };
}

/** A listener in the supervisor's store. It is served even while a hand-over pauses the poller. */
export function storedListener(listener: number, context: ChannelContext): Listener {
  const { poller } = context;
  const name = new Uint8Array(SOCKADDR_SIZE);
  let wake: (() => void) | undefined;
  let open = true;
  poller.addAlways(listener, () => {
    poller.modify(listener, 0);
    wake?.();
  });
  return {
    async accept(): Promise<[Connection, string]> {
      while (open) {
        const fd = libc.accept4(listener, name, Uint32Array.of(name.length), NONBLOCK | CLOEXEC);
        if (fd >= 0) {
          return [connectionOn(fd, context), name[0] === AF.unix ? "" : `${addressIn(name, 0)}`];
        }
        if (errno() !== Errno.EAGAIN) throw new Error(errnoText());
        poller.modify(listener, Ready.read);
        await new Promise<void>((resolve) => wake = resolve);
      }
      throw new Error("the listener is closed");
    },
    close(): void {
      open = false;
      poller.remove(listener);
      wake?.();
    },
  };
}

function connectionOn(fd: number, context: ChannelContext): Connection {
  const channel = new NativeChannel(context);
  const unread: Uint8Array[] = [];
  let [size, ended] = [0, false];
  let change = Promise.withResolvers<void>();
  const changed = (): void => {
    change.resolve();
    change = Promise.withResolvers();
  };
  const end = (): void => {
    ended = true;
    changed();
  };
  channel.handler = {
    data(bytes): void {
      if ((size += bytes.length) <= MAX_INPUT) unread.push(bytes.slice());
      changed();
    },
    drained: changed,
    ended: end,
    closed: end,
  };
  channel.adopt(fd, "addAlways");
  return {
    async read(buffer): Promise<number | null> {
      while (unread.length === 0 && !ended && size <= MAX_INPUT) await change.promise;
      const next = unread.shift();
      if (!next) return null;
      if (next.length > buffer.length) unread.unshift(next.subarray(buffer.length));
      buffer.set(next.subarray(0, buffer.length));
      return Math.min(next.length, buffer.length);
    },
    async write(bytes): Promise<number> {
      channel.write(bytes);
      while (channel.fd >= 0 && channel.backlog > 0) await change.promise;
      if (channel.fd < 0) throw new Error("the client has gone");
      return bytes.length;
    },
    close(): void {
      channel.abort();
      end();
    },
  };
}
