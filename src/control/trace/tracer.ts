/**
 * The traces of an agent: a live stream of its packets, messages and table changes.
 *
 * A tracer is hooked into the agent only while there is a reader, so an agent that nobody traces
 * pays one field test for each packet. Each reader has a bounded queue and a rate for each kind of
 * event. What does not fit is counted, and never holds up a packet.
 */

import type { Agent } from "../../agent/agent.ts";
import type { Prefix } from "../../wire/prefix.ts";
import { Refusal } from "../protocol.ts";
import { MessageTrace } from "./message-trace.ts";
import { PacketTrace } from "./packet-trace.ts";
import { TraceReader } from "./reader.ts";
import { TableTrace } from "./table-trace.ts";

const MAX_READERS = 8;

/** A reader that has taken nothing for this long makes way, if there is no room for a new one. */
const STALL = 3000;

const tracers = new WeakMap<Agent, Tracer>();

/** Throws a `Refusal`. The reader must be closed. */
export function startTrace(agent: Agent, scope: readonly Prefix[] | undefined): TraceReader {
  if (!tracers.has(agent)) tracers.set(agent, new Tracer(agent));
  return tracers.get(agent)!.open(scope);
}

class Tracer {
  readonly #agent: Agent;
  readonly #readers: TraceReader[] = [];
  readonly #tables: TableTrace;

  constructor(agent: Agent) {
    this.#agent = agent;
    this.#tables = new TableTrace(agent, this.#readers);
  }

  open(scope: readonly Prefix[] | undefined): TraceReader {
    const { clock } = this.#agent.host;
    const readers = this.#readers;
    if (readers.length === MAX_READERS) {
      const stalled = readers.find(({ takenAt }) => clock.now() - takenAt >= STALL);
      if (!stalled) throw new Refusal(`${MAX_READERS} traces are running; end one of them first`);
      stalled.close();
    }
    const reader = new TraceReader(clock, scope);
    if (readers.push(reader) === 1) this.#hook(true);
    reader.onClose(() => {
      readers.splice(readers.indexOf(reader), 1);
      if (readers.length === 0) this.#hook(false);
    });
    return reader;
  }

  #hook(on: boolean): void {
    const agent = this.#agent;
    const { host, cache, cacheOwner, itr, server } = agent;
    host.watcher = on ? new MessageTrace(agent, this.#readers) : undefined;
    if (itr) {
      itr.forwarder.traffic.watcher = on ? new PacketTrace(cache.table, this.#readers) : undefined;
    }
    const set = on ? putFirst : remove;
    set(cacheOwner.observers, this.#tables.observe);
    if (server) set(server.registry.journal.listeners, this.#tables.registered);
  }
}

/** A change is then traced before what the other listeners do about it. */
function putFirst<T>(listeners: Set<T>, first: T): void {
  const all = [first, ...listeners];
  listeners.clear();
  for (const each of all) listeners.add(each);
}

function remove<T>(listeners: Set<T>, listener: T): void {
  listeners.delete(listener);
}
