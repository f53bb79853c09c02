/** A packet from the shared TUN device names no instance, so its source address tells. */

import type { DataPlane } from "../../host/data-plane.ts";
import { familyAt, sourceOffset } from "../../wire/ip.ts";
import { Prefix } from "../../wire/prefix.ts";
import type { BaseContext } from "../context.ts";

export class SiteInstance {
  readonly #context: BaseContext;
  readonly #plane: DataPlane;
  readonly #source = new Prefix(0, 4, 32);

  constructor(context: BaseContext, plane: DataPlane) {
    this.#context = context;
    this.#plane = plane;
  }

  /** A source that is no EID, even before NAT, is in instance 0, unless that is a tenant's. */
  of(bytes: Uint8Array, ip: number, length: number): number | undefined {
    const instance = this.#match(bytes, ip);
    if (instance !== undefined) return instance;
    this.#plane.restoreSource?.(bytes, ip, length);
    return this.#match(bytes, ip) ?? (this.#context.settings.tenants.has(0) ? undefined : 0);
  }

  #match(bytes: Uint8Array, ip: number): number | undefined {
    const source = this.#source.load(0, familyAt(bytes, ip), bytes, sourceOffset(bytes, ip));
    return this.#context.settings.site.match(source);
  }
}
