/** A daemon's connection to its supervisor. */

import { libc } from "../../io/linux/libc.ts";
import { MessageSocket } from "../../io/linux/message-socket.ts";
import type { Poller } from "../../io/linux/poller.ts";
import { SystemError } from "../../io/system-error.ts";
import {
  LINK_VERSION,
  receiveChecked,
  type Role,
  START_AFRESH,
  TO_DAEMON,
  type ToDaemon,
  type ToSupervisor,
} from "../supervisor/messages.ts";

export interface Welcome {
  readonly role: Role;
  readonly checkpoint: unknown;
  readonly descriptors: Map<string, number>;
  readonly stderr: number;
}

export interface LinkEvents {
  message(message: ToDaemon, fds: number[]): void;
  malformed(error: SystemError): void;
  closed(): void;
}

export class Link {
  readonly #socket: MessageSocket<ToSupervisor>;
  #open = true;
  #listener: { poller: Poller; events: LinkEvents } | undefined;

  /** Throws a `SystemError`. */
  constructor(address: string) {
    this.#socket = MessageSocket.connect(address);
  }

  get open(): boolean {
    return this.#open;
  }

  get peer(): { pid: number; uid: number } {
    return this.#socket.peer;
  }

  /** Blocks until the supervisor's first messages have arrived. Throws a `SystemError`. */
  welcome(): Welcome {
    const descriptors = new Map<string, number>();
    const fail = (error: SystemError): never => {
      throw error;
    };
    for (let next; (next = receiveChecked(this.#socket, TO_DAEMON, fail, true)) !== "closed";) {
      const [message, fds] = next!;
      if (message.type === "descriptors") {
        fds.forEach((fd, index) => descriptors.set(message.names[index], fd));
      } else if (message.type === "welcome") {
        const { version, role, memo: checkpoint } = message;
        if (version === LINK_VERSION) return { role, checkpoint, descriptors, stderr: fds[0] };
        throw new SystemError(
          `the supervisor speaks version ${version}, and this release ${LINK_VERSION}`,
          { remedy: START_AFRESH },
        );
      }
    }
    throw new SystemError("the supervisor has gone");
  }

  /** Replaces any earlier listener. */
  listen(poller: Poller, events: LinkEvents): void {
    if (!this.#listener) poller.addAlways(this.#socket.fd, () => this.catchUp());
    this.#listener = { poller, events };
  }

  /** Returns false if the supervisor has gone. */
  send(message: ToSupervisor, fds?: readonly number[]): boolean {
    return this.#open && this.#socket.send(message, fds);
  }

  /** Handles the messages that have arrived, without waiting for the poller. */
  catchUp(): void {
    while (this.#listener) {
      const { events } = this.#listener;
      const next = receiveChecked(this.#socket, TO_DAEMON, (error) => events.malformed(error));
      if (next === undefined) return;
      if (next === "closed") {
        this.close();
        events.closed();
      } else if (next[0].type === "ping") this.send({ type: "pong" });
      else events.message(...next);
    }
  }

  close(): void {
    if (this.#listener) this.#listener.poller.remove(this.#socket.fd);
    else libc.close(this.#socket.fd);
    this.#listener = undefined;
    this.#open = false;
  }
}
