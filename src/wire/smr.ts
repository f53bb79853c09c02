/** Solicit-Map-Requests (RFC 9301 section 6.1). Routers disagree on which field names the change. */

import type { Address } from "./address.ts";
import { encodeMapRequest } from "./map-request.ts";
import type { Prefix } from "./prefix.ts";

/**
 * The RFC names the changed prefix in the record. Open Overlay Router looks for it in the source
 * EID, and wants an EID of its own in the record, so a receiver with a known `theirs` gets both.
 */
export function encodeSmrs(
  from: Address,
  changed: Prefix,
  theirs: Prefix | undefined,
  nextNonce: () => bigint,
): Uint8Array[] {
  return (theirs?.instance === changed.instance ? [changed, theirs.firstHost()] : [changed]).map((
    eid,
  ) =>
    encodeMapRequest({
      nonce: nextNonce(),
      itrRlocs: [from],
      sourceEid: changed,
      eids: [eid],
      smr: true,
      dontReply: true,
    })
  );
}
