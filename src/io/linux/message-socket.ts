/** A Unix socket that carries JSON messages, each with any descriptors (unix(7), SCM_RIGHTS). */

import { Arena } from "./arena.ts";
import { checked, CLOEXEC, Errno, errno, libc, NONBLOCK } from "./libc.ts";
import { AF, Level, MessageFlag, SocketType, unixAddress } from "./socket-calls.ts";

/** Descriptors in one message. The kernel's limit is 253. */
export const MAX_DESCRIPTORS = 200;

const MAX_TEXT = 64 << 10;
const SCM_RIGHTS = 1;
const PEER_CREDENTIALS = 17;

// The arena starts with a `struct msghdr`. These are the offsets of the parts that it points to.
const [IOVEC, CONTROL, TEXT] = [64, 128, 1024];
const [CONTROL_LENGTH, CONTROL_HEADER] = [40, 16];

let shared: Arena | undefined;

/** The first call takes the arena's address, which needs a permission that a daemon later drops. */
function header(textLength: number, controlLength: number): Arena {
  const arena = shared ??= new Arena(TEXT + MAX_TEXT);
  arena.putPointer(16, IOVEC);
  arena.view.setInt32(24, 1, true);
  arena.putPointer(32, CONTROL);
  arena.view.setInt32(CONTROL_LENGTH, controlLength, true);
  arena.putPointer(IOVEC, TEXT);
  arena.view.setInt32(IOVEC + 8, textLength, true);
  return arena;
}

export class MessageSocket<Out> {
  readonly fd: number;

  constructor(fd: number) {
    this.fd = fd;
  }

  /** `name` is in the abstract namespace, and starts with @. */
  static connect<Out>(name: string): MessageSocket<Out> {
    const fd = checked(libc.socket(AF.unix, SocketType.messages | CLOEXEC, 0), "open a socket");
    const address = unixAddress(name);
    try {
      checked(libc.connect(fd, address, address.length), "reach the supervisor");
    } catch (error) {
      libc.close(fd);
      throw error;
    }
    return new MessageSocket(fd);
  }

  /** The process at the other end. */
  get peer(): { pid: number; uid: number } {
    const credentials = new Uint32Array(3);
    libc.getsockopt(this.fd, Level.socket, PEER_CREDENTIALS, credentials, Uint32Array.of(12));
    return { pid: credentials[0], uid: credentials[1] };
  }

  /** Never waits. Returns whether the message was sent. */
  send(message: Out, fds: readonly number[] = []): boolean {
    const text = new TextEncoder().encode(JSON.stringify(message));
    const size = CONTROL_HEADER + 4 * fds.length;
    const { bytes, view } = header(text.length, fds.length > 0 ? size : 0);
    bytes.set(text, TEXT);
    view.setBigUint64(CONTROL, BigInt(size), true);
    view.setInt32(CONTROL + 8, Level.socket, true);
    view.setInt32(CONTROL + 12, SCM_RIGHTS, true);
    fds.forEach((fd, index) => view.setInt32(CONTROL + CONTROL_HEADER + 4 * index, fd, true));
    return libc.sendmsg(this.fd, bytes, MessageFlag.dontWait | MessageFlag.noSignal) >= 0;
  }

  /** The next message; undefined if there is none yet; "closed" if there will be none. */
  receive(wait = false): [unknown, number[]] | "closed" | undefined {
    const { bytes, view } = header(MAX_TEXT, TEXT - CONTROL);
    const flags = MessageFlag.closeOnExec | (wait ? 0 : MessageFlag.dontWait);
    const length = libc.recvmsg(this.fd, bytes, flags);
    // The kernel reports a reset once, before the messages that are still queued.
    const again = errno() === Errno.EINTR || errno() === Errno.ECONNRESET;
    if (length < 0 && again) return this.receive(wait);
    if (length <= 0) return length < 0 && errno() === Errno.EAGAIN ? undefined : "closed";
    const size = view.getInt32(CONTROL_LENGTH, true) &&
      view.getInt32(CONTROL, true) - CONTROL_HEADER;
    const fds = new Int32Array(bytes.buffer, CONTROL + CONTROL_HEADER, size / 4);
    return [JSON.parse(new TextDecoder().decode(bytes.subarray(TEXT, TEXT + length))), [...fds]];
  }
}

/** Both ends of a new stream. */
export function streamPair(): [number, number] {
  const ends = new Int32Array(2);
  checked(
    libc.socketpair(AF.unix, SocketType.stream | NONBLOCK | CLOEXEC, 0, ends),
    "open a socket",
  );
  return [ends[0], ends[1]];
}
