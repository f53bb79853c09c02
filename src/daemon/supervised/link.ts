/** A daemon's connection to its supervisor. */

import { libc } from "../../io/linux/libc.ts";
import { MessageSocket } from "../../io/linux/message-socket.ts";
import type { Poller } from "../../io/linux/poller.ts";
import { SystemError } from "../../io/system-error.ts";
import {
  LINK_VERSION,
  type Role,
  type ToDaemon,
  type ToSupervisor,
} from "../supervisor/messages.ts";

export interface Welcome {
  readonly role: Role;
  readonly memo: unknown;
  readonly descriptors: Map<string, number>;
  readonly stderr: number;
}

export interface LinkEvents {
  message(message: ToDaemon, fds: number[]): void;
  closed(): void;
}

export class Link {
  readonly #socket: MessageSocket<ToDaemon, ToSupervisor>;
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

  /** Waits for what a supervisor first says to a daemon that it has started. */
  welcome(): Welcome {
    const descriptors = new Map<string, number>();
    for (let next; (next = this.#socket.receive(true)) !== "closed";) {
      const [message, fds] = next!;
      if (message.type === "descriptors") {
        fds.forEach((fd, index) => descriptors.set(message.names[index], fd));
      } else if (message.type === "welcome") {
        if (message.version === LINK_VERSION) {
          return { ...message, memo: message.memo, descriptors, stderr: fds[0] };
        }
        throw new SystemError(
          `the supervisor speaks version ${message.version}, and this release ${LINK_VERSION}`,
          { remedy: "stop the agent, and start it again" },
        );
      }
    }
    throw new SystemError("the supervisor has gone");
  }

  listen(poller: Poller, events: LinkEvents): void {
    this.#listener = { poller, events };
    poller.addAlways(this.#socket.fd, () => this.catchUp());
  }

  send(message: ToSupervisor, fds?: readonly number[]): boolean {
    return this.#open && this.#socket.send(message, fds);
  }

  /** Takes what has arrived, without waiting for its turn. */
  catchUp(): void {
    for (let next; this.#listener && (next = this.#socket.receive());) {
      const { events } = this.#listener;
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
