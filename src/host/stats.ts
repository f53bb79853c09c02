/** Everything that is counted. The names appear in `status --json` and in metrics. */

export const COUNTERS = {
  hits: "Packets whose destination was in the map-cache",
  misses: "Packets whose destination was not in the map-cache",
  encapsulated: "Packets sent to a locator",
  encapsulated_bytes: "Bytes of the packets sent to a locator, without the tunnel's headers",
  delivered: "Packets handed to the local site",
  delivered_bytes: "Bytes of the packets handed to the local site",
  redirected: "Packets sent to a peer for lack of a mapping",
  redirects_recalled: "Redirected packets that were decided on again, as their peer fell silent",
  relayed: "Packets forwarded for a peer",
  held: "Packets put in the hold queue",
  native: "Packets forwarded natively or to a Proxy-ETR",
  stale_hits: "Packets forwarded by an expired mapping",
  map_requests_sent: "Map-Requests sent to resolve or refresh",
  map_replies_received: "Map-Replies that matched a Map-Request",
  map_requests_answered: "Map-Requests answered",
  map_requests_forwarded: "Map-Requests passed on to a resolver or an ETR",
  unsolicited_replies_sent: "Unsolicited Map-Replies sent to peers",
  unsolicited_replies_received: "Unsolicited Map-Replies taken from peers",
  bulk_records_sent: "Records sent in Map-Bulk-Replies",
  bulk_records_received: "Records received in Map-Bulk-Replies",
  map_registers_sent: "Map-Registers sent over UDP",
  map_registers_received: "Map-Registers received over UDP",
  reliable_registrations_sent: "Registrations sent over a reliable session",
  reliable_registrations_received: "Registrations received over a reliable session",
  mapping_notifications_received: "Mapping notifications received from Map-Servers",
  publications_sent: "Changes published to subscribers",
  publications_received: "Changes that a resolver published to this agent",
  subscriptions_declined: "Subscriptions that were handled as plain Map-Requests",
  subscriptions_cancelled: "Subscriptions that were ended because the subscriber did not keep up",
  smrs_sent: "Solicit-Map-Requests sent for the database, or for a site that has moved",
  requesters_forgotten: "Answers to ITRs that the Map-Server had no room to remember for an SMR",
  smrs_received: "Solicit-Map-Requests received",
  xtr_smrs_sent: "Solicit-Map-Requests sent to xTRs, because what they were told has changed",
  refills: "Times that an xTR was found to have lost its map-cache",
  refill_records_sent: "Records that an xTR was given without asking, to refill its map-cache",
  confirmations: "Unconfirmed or stale mappings that the mapping system found right",
  corrections: "Mappings that the mapping system changed or withdrew",
  host_repairs: "Times that the agent put right what another program had changed on the host",
  log_lines_dropped: "Log lines that were dropped, because the log's reader did not keep up",
  snapshots_written: "Cache snapshots written",
  answer_snapshots_written: "Snapshots written of what the xTRs were told",
  usage_snapshots_written: "Snapshots written of what the xTRs have used",
  registration_snapshots_written: "Snapshots written of the registrations",
  nonce_snapshots_written: "Snapshots written of the nonces of Map-Registers",
  requester_snapshots_written: "Snapshots written of the ITRs that the Map-Server has answered",
  subscription_snapshots_written: "Snapshots written of the subscriptions",
} as const;

export const DROP_REASONS = {
  untrusted_source: "the sender is no xTR, trusted peer or allowed client",
  malformed_packet: "a data packet holds no whole, unencrypted IP packet",
  ttl_expired: "the packet's TTL ran out",
  congestion: "congestion was marked on a packet that does not support ECN",
  too_big: "the packet exceeds the MTU and may not be fragmented",
  not_routable: "the destination is multicast, link-local or in the local site",
  not_member: "the decapsulation filter does not know the sender",
  martian_source: "a packet for the site has a source that no remote host can have",
  no_tun: "the packet is for a database EID, but there is no [tun]",
  no_locator: "the mapping has no usable locator",
  no_proxy_etr: "non-LISP traffic has neither proxy_etrs nor [tun] to go to",
  proxy_loop: "a packet came back from the Proxy-ETR; see proxy_etrs here and there",
  path_loop: "a packet came back along an explicit locator path or a replication list",
  negative_mapping: "the mapping system says to drop",
  unregistered: "the destination's site is not registered, and the default route is not for it",
  hold_queue_full: "the hold queue was full",
  kernel_queue_full:
    "the queue of a TUN device or of netfilter was full, as the daemon did not keep up",
  unresolved: "no mapping and no ready peer turned up within the hold time",
  send_failed: "the system refused to send",
  malformed_message: "a control message could not be decoded",
  unknown_afi: "a control message uses an unknown address family",
  unsupported_eid: "a Map-Request is for an EID that is no IP prefix",
  unexpected_message: "no configured role takes this control message",
  bad_auth: "the HMAC is wrong",
  address_mismatch: "a peer signed for an address other than its own",
  unknown_nonce: "a reply matches no open request",
  unrelated_record: "a reply holds a record that was not asked for",
  replayed_register: "a Map-Register's nonce did not increase",
  replayed_subscription: "the nonce of a subscription or a publication did not increase",
  registration_refused: "a record of a Map-Register was refused",
  rate_limited: "the sender exceeded its rate",
  no_resolver: "a request had no resolver to go to",
  table_full: "a bounded table had no room",
  connection_limit: "there were too many TCP connections",
  connection_timeout: "a TCP connection stayed idle or stalled",
  internal_error: "a fault in the agent, which the log describes",
} as const;

export type Counter = keyof typeof COUNTERS;
export type DropReason = keyof typeof DROP_REASONS;

export class Stats {
  readonly counters: Record<Counter, number> = zeroed(COUNTERS);
  readonly drops: Record<DropReason, number> = zeroed(DROP_REASONS);
}

function zeroed<K extends string>(names: Record<K, string>): Record<K, number> {
  return Object.fromEntries(Object.keys(names).map((name) => [name, 0])) as Record<K, number>;
}
