/**
 * Bounds a listener's clients. A new client is always accepted, and an older one is dropped to make
 * room, so that no number of idle connections locks out a health check.
 */

import { hasRoom } from "../io/linux/descriptor-room.ts";
import { sleep } from "../io/real-clock.ts";
import { LEAVING_TIME, linger } from "../io/sockets/network.ts";
import type { Listener } from "./connections.ts";
import type { Connection } from "./protocol.ts";

const MAX_CLIENTS = 256;

/** With more clients than this, each has only `SHORT_TIMEOUT` to send its request. */
const CROWDED = 64;
const SHORT_TIMEOUT = 500;

/** This many clients may stay even if they use up reserved descriptors. */
const FEW_CLIENTS = 4;

/** The time that a client has to send its whole request. */
const REQUEST_TIMEOUT = 5000;

/** The wait after a failed `accept`, whose likely cause is a lack of descriptors. */
const ACCEPT_PAUSE = 50;

/** Under a flood, a client lasts about this many turns of the event loop: enough to be read. */
const TURNS_OF_GRACE = 16;

/** Serves one client, which is then closed. Must call `asked` once the whole request has come. */
export type ClientHandler = (client: Connection, asked: () => void) => Promise<void>;

interface Client {
  readonly from: string;
  /** Runs until the client's request has come. */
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

  /** Accepts clients until `leave` or `close`. */
  serve(handle: ClientHandler): void {
    this.#serving = this.#accept(handle);
  }

  /** Leaves new clients to a successor, and gives the connected ones a moment to finish. */
  async leave(): Promise<void> {
    this.#stopAccepting();
    // The loop may have accepted a client that it has yet to admit.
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

  /**
   * The oldest client of the address with the most clients. Those yet to send a request go first.
   */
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
