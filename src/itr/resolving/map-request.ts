/** Sends one Map-Request to a resolver or a peer. Every such request of the ITR leaves through here. */

import type { PendingRequest } from "../../host/pending-requests.ts";
import type { Address } from "../../wire/address.ts";
import { encodeEcm } from "../../wire/ecm.ts";
import type { MapRequest } from "../../wire/map-request.ts";
import type { Context } from "../cache/context.ts";
import type { Check, Reason } from "../reasons.ts";

export interface Recipient {
  readonly address: Address;
  readonly port: number;
}

/** Returns the nonce, which is from `draw` if that is given. */
export function sendMapRequest(
  { host, pending }: Pick<Context, "host" | "pending">,
  { address, port }: Recipient,
  fields: Omit<MapRequest, "nonce">,
  request: PendingRequest & { readonly reason: Reason | Check },
  draw?: () => bigint,
): bigint {
  const nonce = pending.add(request, draw);
  host.send(encodeEcm({ ...fields, nonce }, host.controlPort), address, port);
  return nonce;
}
