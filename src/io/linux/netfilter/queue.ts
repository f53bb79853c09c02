/**
 * The socket on which netfilter hands packets to the router: those that wait in an NFQUEUE for a
 * verdict, and those that an NFLOG rule only reports (linux/netfilter/nfnetlink_queue.h and _log.h).
 *
 * A queued packet stays in the kernel, and the router gets a copy of its start. It stays for as long
 * as any process has the socket, so it outlasts a crash under the supervisor.
 */

import { int32At } from "../../../wire/address.ts";
import { concatAll } from "../../../wire/bytes.ts";
import { failedCall } from "../../system-error.ts";
import { Errno, errno, errnoName, libc, readProcFile } from "../libc.ts";
import {
  attribute,
  Bus,
  eachAttribute,
  messageOf,
  messagesIn,
  openNetlink,
  sendAll,
  u32,
} from "../netlink/netlink.ts";
import { be } from "../netlink/nftables.ts";
import type { Poller } from "../poller.ts";
import { MessageFlag, Option, setOption, SOCKET_BUFFER } from "../socket-calls.ts";

export interface QueueEntry {
  readonly queue: number;
  readonly id: number;
  readonly hook: number;
  readonly mark: number;
}

/** `bytes` are the start of the packet, and are valid only during the call. */
export interface QueueReader {
  queued(entry: QueueEntry, bytes: Uint8Array): void;
  logged(hook: number, bytes: Uint8Array): void;
}

/** With "repeat", the packet passes the chain that has queued it once more. */
const VERDICTS = { drop: 0, accept: 1, repeat: 4 } as const;

const Queue = { packet: 0x300, verdict: 0x301, configure: 0x302, verdictForAll: 0x303 } as const;
const QueueAttribute = { header: 1, verdict: 2, mark: 3, payload: 10 } as const;
const Log = { packet: 0x400, configure: 0x401 } as const;
const LogAttribute = { header: 1, payload: 9 } as const;

/** The packets that one queue holds. The kernel drops further ones. */
const MAX_QUEUED = 32_768;

/** Enough for the IP header, some extension headers and the ports. */
const COPIED_BYTES = 128;

/** The command to bind, the mode that copies packets, and NFQA_CFG_F_GSO, which leaves them whole. */
const [BIND, COPY_PACKET, WHOLE_FRAMES] = [1, 2, 0x4];

const READS_PER_TURN = 64;

/** A socket that has the `queues`, and the log group with the first one's number. Throws a `SystemError`. */
export function openQueues(queues: readonly number[]): number {
  const fd = openNetlink(Bus.netfilter);
  setOption(fd, Option.forceReceiveBuffer, 2 * SOCKET_BUFFER);
  const mode = [u32(COPIED_BYTES).reverse(), Uint8Array.of(COPY_PACKET)];
  const error = sendAll(fd, [
    ...queues.map((number) =>
      message(
        Queue.configure,
        number,
        attribute(1, Uint8Array.of(BIND, 0, 0, 0)),
        attribute(2, ...mode),
        be(3, MAX_QUEUED),
        be(4, WHOLE_FRAMES),
        be(5, WHOLE_FRAMES),
      )
    ),
    // The attribute 5 has each packet sent at once.
    message(
      Log.configure,
      queues[0],
      attribute(1, Uint8Array.of(BIND)),
      attribute(2, ...mode, Uint8Array.of(0)),
      be(5, 1),
    ),
  ]);
  if (!error) return fd;
  libc.close(fd);
  throw failedCall(`bind the netfilter queues ${queues.join(" and ")}`, errnoName(error));
}

export class PacketQueues {
  readonly #fd: number;
  readonly #queues: readonly number[];
  readonly #poller: Poller;
  readonly #incoming = new Uint8Array(8 << 10);
  #verdicts: Uint8Array[] = [];

  /** `fd` is from `openQueues`, in this process or an earlier one. */
  constructor(fd: number, queues: readonly number[], poller: Poller) {
    this.#fd = fd;
    this.#queues = queues;
    this.#poller = poller;
  }

  /** The packets that the kernel has dropped for lack of room, in the queues or in the socket. */
  get overflows(): number {
    const rows = (readProcFile("self/net/netfilter/nfnetlink_queue") ?? "").split("\n")
      .map((line) => line.trim().split(/ +/).map(Number));
    return rows.filter(([number]) => this.#queues.includes(number))
      .reduce((sum, row) => sum + row[5] + row[6], 0);
  }

  /** The socket closes with the poller. */
  listen(reader: QueueReader): void {
    this.#poller.add(this.#fd, () => this.#read(reader));
  }

  /** Has every waiting packet queued anew, also those that another daemon has read. */
  requeueAll(): void {
    while (
      libc.recv(this.#fd, this.#incoming, 1, MessageFlag.dontWait) >= 0 || errno() === Errno.ENOBUFS
    );
    // A verdict for all reaches the half of the IDs that come before the given one.
    for (const queue of this.#queues) {
      for (const id of [0x7fffffff, 0xffffffff]) {
        this.#send(Queue.verdictForAll, queue, id, "repeat");
      }
    }
  }

  /** The packet gets `mark`, if there is one. Verdicts leave together, after the present batch. */
  decide({ queue, id }: QueueEntry, verdict: keyof typeof VERDICTS, mark?: number): void {
    this.#send(Queue.verdict, queue, id, verdict, mark);
  }

  #send(
    type: number,
    queue: number,
    id: number,
    verdict: keyof typeof VERDICTS,
    mark?: number,
  ): void {
    const header = attribute(
      QueueAttribute.verdict,
      u32(VERDICTS[verdict]).reverse(),
      u32(id).reverse(),
    );
    const marking = mark === undefined ? [] : [be(QueueAttribute.mark, mark)];
    const count = this.#verdicts.push(message(type, queue, header, ...marking));
    if (count === 1) this.#poller.defer(this.#flush);
    else if (count === READS_PER_TURN) this.#flush();
  }

  readonly #flush = (): void => {
    const bytes = concatAll(this.#verdicts);
    this.#verdicts = [];
    if (bytes.length > 0) libc.send(this.#fd, bytes, bytes.length, 0);
  };

  #read(reader: QueueReader): void {
    const incoming = this.#incoming;
    for (let reads = 0; reads < READS_PER_TURN; reads++) {
      const length = libc.recv(this.#fd, incoming, incoming.length, MessageFlag.dontWait);
      // After an overflow, the poller finds the socket ready again.
      if (length < 0) return;
      for (const [type, body] of messagesIn(incoming.subarray(0, length))) {
        if (type === Queue.packet || type === Log.packet) take(type, body, reader);
      }
    }
  }
}

function take(type: number, body: Uint8Array, reader: QueueReader): void {
  const names = type === Queue.packet ? QueueAttribute : LogAttribute;
  let [header, mark, bytes] = [0, 0, body.subarray(0, 0)];
  eachAttribute(body, 4, (attribute, start, end) => {
    if (attribute === names.header) header = start;
    else if (attribute === names.payload) bytes = body.subarray(start, end);
    else if (attribute === QueueAttribute.mark) mark = int32At(body, start) >>> 0;
  });
  if (type === Log.packet) return reader.logged(body[header + 2], bytes);
  const queue = body[2] << 8 | body[3];
  reader.queued({ queue, id: int32At(body, header), hook: body[header + 6], mark }, bytes);
}

function message(type: number, number: number, ...attributes: Uint8Array[]): Uint8Array {
  return messageOf(type, 0, Uint8Array.of(0, 0, number >>> 8, number), ...attributes);
}
