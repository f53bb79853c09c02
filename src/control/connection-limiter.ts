/**
 * Bounds a listener's clients. A new one is always taken, and another goes for it, so that no number
 * of idle connections locks out a health check.
 */

import { hasRoom } from "../io/linux/descriptor-room.ts";
import { sleep } from "../io/real-clock.ts";
import { LEAVING_TIME, linger } from "../io/sockets/network.ts";
import type { Listener } from "./connections.ts";
import type { Connection } from "./protocol.ts";

const MAX_CLIENTS = 256;

/** Beyond so many, a client has only a short time to ask. */
const CROWDED = 64;
const SHORT_TIMEOUT = 500;

/** So many may stay though they take from the reserve of descriptors. */
const FEW_CLIENTS = 4;

/** For a whole request. */
const REQUEST_TIMEOUT = 5000;

/** After a failed `accept`: most likely there is no descriptor for it. */
const ACCEPT_PAUSE = 50;

/** Under a flood, a client lasts about this many turns of the event loop, and so gets to speak. */
const TURNS_OF_GRACE = 16;

/** Serves one client, which is then closed. It calls `asked` once it has the whole request. */
export type ClientHandler = (client: Connection, asked: () => void) => Promise<void>;

interface Client {
  readonly from: string;
  /** Until it has asked. */
  timer: ReturnType<typeof setTimeout> | undefined;
}

export class ConnectionLimiter {
  readonly #listener: Listener;
  /** The oldest first. */
  readonly #clients = new Map<Connection, Client>();
  #accepting = true;
  #serving: Promise<void> | undefined;

  constructor(listener: Listener) {
    this.#listener = listener;
  }

  /** Until `leave` or `close`. */
  serve(handle: ClientHandler): void {
    this.#serving = this.#accept(handle);
  }

  /** Leaves new clients to a successor, and gives the others a moment. */
  async leave(): Promise<void> {
    this.#stopAccepting();
    // It may have a client in hand.
    await this.#serving;
    await linger(() => this.#clients.size > 0, LEAVING_TIME);
  }

  close(): void {
    this.#stopAccepting();
    for (const connection of this.#clients.keys()) this.#drop(connection);
  }

  async #accept(handle: ClientHandler): Promise<void> {
    for (let inTurn = 1; this.#accepting; inTurn++) {
      const accepted = await this.#listener.accept().catch(() => undefined);
      this.#makeRoom();
      if (accepted) this.#admit(...accepted, handle);
      else if (this.#accepting) await sleep(ACCEPT_PAUSE);
      if (inTurn * TURNS_OF_GRACE < this.#clients.size) continue;
      inTurn = 0;
      await sleep(1);
    }
  }

  #stopAccepting(): void {
    if (this.#accepting) this.#listener.close();
    this.#accepting = false;
  }

  #admit(connection: Connection, from: string, handle: ClientHandler): void {
    const drop = (): void => this.#drop(connection);
    const client: Client = {
      from,
      timer: setTimeout(() => {
        if (this.#clients.size > CROWDED) drop();
        else client.timer = setTimeout(drop, REQUEST_TIMEOUT - SHORT_TIMEOUT);
      }, SHORT_TIMEOUT),
    };
    this.#clients.set(connection, client);
    handle(connection, () => {
      clearTimeout(client.timer);
      client.timer = undefined;
    }).catch(() => {}).finally(drop);
  }

  #makeRoom(): void {
    const clients = this.#clients;
    while (this.#accepting && clients.size >= FEW_CLIENTS) {
      if (clients.size < MAX_CLIENTS && hasRoom()) break;
      this.#drop(this.#evictionCandidate());
    }
  }

  /** Of those that have not asked, if there are any: the oldest from the address that has most. */
  #evictionCandidate(): Connection {
    const all = [...this.#clients];
    const silent = all.filter(([, { timer }]) => timer !== undefined);
    const groups = Map.groupBy(silent.length > 0 ? silent : all, ([, { from }]) => from);
    return groups.values().reduce((most, each) => each.length > most.length ? each : most)[0][0];
  }

  #drop(connection: Connection): void {
    clearTimeout(this.#clients.get(connection)?.timer);
    if (this.#clients.delete(connection)) connection.close();
  }
}
