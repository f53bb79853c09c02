/** Reads the ICMP errors that a socket's datagrams have drawn (ip(7), IP_RECVERR). */

import type { Address } from "../../../wire/address.ts";
import type { Arena } from "../../linux/arena.ts";
import { Errno, libc } from "../../linux/libc.ts";
import { addressIn, MessageFlag, SOCKADDR_SIZE } from "../../linux/socket-calls.ts";
import { CONTROL_HEADER, Message, prepareMessages } from "./message-header.ts";

const ERRORS_PER_TURN = 64;

/** "Port unreachable", and what a firewall that rejects says for IPv4 and for IPv6. */
const REFUSALS: readonly number[] = [Errno.ECONNREFUSED, Errno.EHOSTUNREACH, Errno.EACCES];

/** The offsets of `ee_origin` and `ee_info` in `struct sock_extended_err`; SO_EE_ORIGIN_LOCAL. */
const [ORIGIN, INFO, LOCAL] = [4, 8, 1];

export class ErrorQueue {
  readonly #arena: Arena;
  readonly #message: number;
  readonly #extra: number;

  constructor(arena: Arena) {
    this.#arena = arena;
    [this.#message, this.#extra] = prepareMessages(arena, 1);
  }

  /** Calls `refused` or `tooBig` with the destination of each datagram that has drawn an error. */
  read(
    fd: number,
    refused: (to: Address) => void,
    tooBig: (to: Address, mtu: number, local: boolean) => void,
  ): void {
    const { bytes, view } = this.#arena;
    const [message, extra] = [this.#message, this.#extra];
    for (let i = 0; i < ERRORS_PER_TURN; i++) {
      view.setInt32(message + Message.nameLength, SOCKADDR_SIZE, true);
      view.setInt32(message + Message.controlLength, Message.controlSize, true);
      if (libc.recvmsg(fd, this.#arena.from(message), MessageFlag.errorQueue) < 0) return;
      // A `struct sock_extended_err` starts with the error's number.
      const error = extra + Message.control + CONTROL_HEADER;
      const code = view.getInt32(error, true);
      if (code === Errno.EMSGSIZE) {
        tooBig(
          addressIn(bytes, extra),
          view.getUint32(error + INFO, true),
          bytes[error + ORIGIN] === LOCAL,
        );
      } else if (REFUSALS.includes(code)) refused(addressIn(bytes, extra));
    }
  }
}
