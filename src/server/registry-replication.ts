/** The registrations in a hand-over. A row of it has all that is registered for one prefix. */

import type { Host } from "../host/host.ts";
import { NONE } from "../table/columns.ts";
import type { Primary, Replica } from "../table/replication.ts";
import type { Reader } from "../wire/bytes.ts";
import { recheck } from "./admission.ts";
import type { Registrar } from "./registrar.ts";
import { RegistrationReader, writeRegistration } from "./registration-format.ts";
import type { Registry } from "./registry.ts";
import { outlast } from "./sessions.ts";
import type { Configured } from "./settings.ts";
import { type Pin, type Registrant, SIBLING, STATIC } from "./terms.ts";

export const REGISTRY = "registry";

/** What holds a registration. */
const Lease = { time: 0, session: 1, held: 2, inherited: 3, copy: 4 } as const;

export function registryPrimary(registry: Registry): Primary {
  const leaseOf = (row: number): number => {
    const pin = registry.pinOf(row);
    if (!pin) return Lease.time;
    if (pin.inherited) return registry.isCopy(row) ? Lease.copy : Lease.inherited;
    return registry.isHeld(row) ? Lease.held : Lease.session;
  };
  return {
    name: REGISTRY,
    table: registry.table,
    write(writer, slot): void {
      // Oldest first, so that the latest claim stands again.
      const rows = registered(registry, slot).reverse();
      writer.u8(rows.length);
      for (const row of rows) {
        writeRegistration(writer, registry, row);
        writer.u8(leaseOf(row)).f64(registry.expiryOf(row)).f64(registry.heardAt(row))
          .u32(registry.periodOf(row));
      }
    },
  };
}

interface Server extends Configured {
  readonly registry: Registry;
  readonly registrar: Registrar;
}

export class RegistryReplica implements Replica {
  readonly #host: Host;
  readonly #server: Server;
  readonly #checks: boolean;
  /** Stands for all sessions of the predecessor. */
  readonly #sessions: Pin = { until: Infinity, succeeded: true };
  readonly #registration = new RegistrationReader();
  readonly #siblings = new Map<string, Registrant>();

  /** With `checks`, what today's sites refuse is left out. */
  constructor(host: Host, server: Server, checks: boolean) {
    this.#host = host;
    this.#server = server;
    this.#checks = checks;
  }

  read(reader: Reader, shift: number): number {
    const { registry, registrar, settings } = this.#server;
    let slot = NONE;
    for (let count = reader.u8(), first = true; count > 0; count--, first = false) {
      const { address, site, identity, proxyReply, merge, inRound } = this.#registration.read(
        reader,
      );
      const { record } = this.#registration;
      const [kind, until] = [reader.u8(), reader.f64() + shift];
      const [heardAt, period] = [reader.f64() + shift, reader.u32()];
      if (first) this.remove(registry.table.find(record.eid));
      if (this.#checks && "why" in recheck(settings, record, site)) continue;
      const registrant = kind === Lease.copy
        ? this.#sibling({ id: SIBLING, address, site })
        : registrar.admission.registrantFor({ name: site }, identity, address);
      const lease = this.#leaseOf(kind, until, inRound);
      if (!registry.put(record, { registrant, proxyReply, merge, lease })) continue;
      const row = registry.find(record.eid, registrant);
      registry.hear(row, heardAt, period);
      slot = registry.slotOf(row);
    }
    return slot;
  }

  remove(slot: number): void {
    const { registry } = this.#server;
    if (slot === NONE || !registry.table.has(slot)) return;
    for (const row of registered(registry, slot)) registry.remove(row);
  }

  /** The sessions have ended with the predecessor, through no fault of their ETRs. */
  settle(): void {
    outlast(this.#host, this.#server, this.#sessions);
  }

  #leaseOf(kind: number, until: number, inRound: boolean): number | Pin {
    if (kind === Lease.time) return until;
    if (kind === Lease.session) return this.#sessions;
    return { until, inherited: kind !== Lease.held, inRound: inRound && kind === Lease.inherited };
  }

  #sibling(registrant: Registrant): Registrant {
    const name = `${registrant.address} ${registrant.site}`;
    if (!this.#siblings.has(name)) this.#siblings.set(name, registrant);
    return this.#siblings.get(name)!;
  }
}

/** Static mappings come from the config. */
function registered(registry: Registry, slot: number): number[] {
  return registry.rowsOf(slot).filter((row) => registry.registrantOf(row) !== STATIC);
}
