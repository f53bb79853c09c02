/**
 * Every problem that an agent or `doctor` can report, by its code.
 *
 * Scripts and alerts rely on the codes, so never rename one or give it another meaning. The table in
 * docs/monitoring.md repeats this file, and a test compares the two. A name in braces is filled in
 * by the code that finds the problem.
 */

/**
 * With an error, traffic does not flow as it should. With a warning, the agent cannot tell whether
 * it does, or the next failure might stop it. A sound set-up may have a note, and stays healthy.
 */
export const SEVERITIES = ["error", "warning", "note"] as const;
export type Severity = typeof SEVERITIES[number];

export interface Entry {
  /** The part that is broken: a label in the metrics, and a column of `doctor`. */
  readonly check: string;
  readonly severity: Severity;
  /** For the status page, which has no authentication. It must quote no EID, path or key. */
  readonly summary: string;
  /** What to do, unless the finder knows a remedy for the very cause. */
  readonly remedy: string;
  /** Another machine would serve the traffic better, so keepalived should move it there. */
  readonly failsReadiness?: true;
  /** While another resolver, RLOC or the like does the work, the problem is only a warning. */
  readonly redundant?: true;
  /** The finder has a log event of its own for the problem's start, or for its end too. */
  readonly logged?: "start" | "both";
  /** The code of a cause. While that is reported, this consequence is not. */
  readonly hiddenBy?: string;
}

const START_PEER = "start its agent, open the control port to it, and compare peers.key";
const OPEN_TUNNEL =
  "open UDP 4341 in each firewall on the way, and use the same data_port at both ends";
const CHECK_RESOLVERS = 'check the resolvers, and try "itr-agent lookup" for the destination';
const WITHOUT_MULTICAST =
  "let the network carry the group, or list the peers in peers.static and set peers.multicast = false";

const MAPPING_SYSTEM = {
  resolver_down: {
    severity: "error",
    check: "resolver",
    summary: "Resolver {address} does not answer",
    remedy: "check that it runs, and that its UDP port is open both ways",
    redundant: true,
    logged: "both",
  },
  subscription_failed: {
    severity: "warning",
    check: "subscribe",
    summary: "Resolver {address} publishes no changes to this agent",
    remedy: "compare subscribe and key here with [[server.subscribers]] there",
    logged: "both",
  },
  subscription_unsigned: {
    severity: "note",
    check: "subscribe",
    summary: "Resolver {address} does not sign what it publishes",
    remedy: "if it can sign, give it the key of this entry of [[resolvers]]",
  },
  resolver_copy_failed: {
    severity: "warning",
    check: "copy",
    summary: "Copies from resolver {address} fail",
    remedy: "check that it runs, its TCP port and its server.bulk_allow, or set bulk = false",
    logged: "both",
  },
  resolver_without_bulk: {
    severity: "note",
    check: "copy",
    summary: "Resolver {address} has never given a copy",
    remedy:
      "list this agent in its server.bulk_allow, or set bulk = false if it has no bulk service",
  },
  registration_unconfirmed: {
    severity: "error",
    check: "map-server",
    summary: "Map-Server {address} does not confirm the registration",
    remedy: "check that it runs, and that its UDP port is open both ways",
    redundant: true,
    logged: "both",
  },
  registration_rejected: {
    severity: "error",
    check: "map-server",
    summary: "Map-Server {address} rejects a prefix",
    remedy: '"itr-agent registrations" says why; mend [[database]] here, or the site there',
    redundant: true,
    logged: "start",
  },
  session_failed: {
    severity: "warning",
    check: "session",
    summary: "There is no session with Map-Server {address}",
    remedy: "open its TCP port, compare [[tcp_auth]] and its max_sessions, or set reliable = false",
    logged: "both",
  },
  membership_refused: {
    severity: "warning",
    check: "membership",
    summary: "Map-Server {address} refuses to list the members",
    remedy: "set server.membership = true there, or membership = false here",
    logged: "start",
  },
} as const;

/** All are warnings: anybody can send what is refused, and the ETR has the error. */
const MAP_SERVER = {
  server_refuses: {
    severity: "warning",
    check: "registrations",
    summary: "This Map-Server refuses a registration",
    remedy: `mend the site here, or that ETR's config; "itr-agent registrations" lists all`,
    logged: "start",
  },
  server_refuses_replay: {
    severity: "warning",
    check: "registrations",
    summary: "This Map-Server refuses a registration as a replay",
    remedy:
      "set that ETR's clock right and give it an xtr_id of its own, or switch the site's replay_protection off",
    logged: "start",
  },
  site_unregistered: {
    severity: "warning",
    check: "unregistered",
    summary: "This Map-Server is asked for a site with no registration",
    remedy: 'start its router, or run "itr-agent doctor" there',
  },
  subscriptions_full: {
    severity: "warning",
    check: "subscriptions",
    summary: "This Map-Server has no room for more subscriptions",
    remedy: "raise max_subscriptions",
    logged: "start",
  },
  sibling_down: {
    severity: "warning",
    check: "sibling",
    summary: "Sibling {address} would give no copy after a restart",
    remedy:
      "check that it runs, that its TCP port is open, and that its server.siblings lists this one",
  },
} as const;

const PEERS = {
  no_peer: {
    severity: "warning",
    check: "peer",
    summary: "No peer answers",
    remedy: "start another agent with the same key, and let multicast or peers.static lead to it",
  },
  peer_down: {
    severity: "warning",
    check: "peer",
    summary: "Peer {address} does not answer",
    remedy: START_PEER,
    logged: "both",
  },
  peer_never_answered: {
    severity: "warning",
    check: "peer",
    summary: "Peer {address} does not answer, and never has",
    remedy: START_PEER,
  },
  peer_lost: {
    severity: "note",
    check: "peer",
    summary: "A discovered peer has gone, and another remains",
    remedy: '"itr-agent peers" shows which; list it in peers.static if it must be there',
  },
  peer_wrong_key: {
    severity: "warning",
    check: "peer",
    summary: "Another agent signs with a wrong key",
    remedy: "give every agent the same peers.key and peers.key_id",
    logged: "start",
  },
  peer_unreachable: {
    severity: "warning",
    check: "peer",
    summary: "Peer {address} takes no packets on its data port",
    remedy: "open UDP 4341 between the agents, and compare their data_port",
    logged: "both",
  },
  peer_copy_failed: {
    severity: "warning",
    check: "copy",
    summary: "Copies from peer {address} fail",
    remedy:
      "open TCP on the control port between the agents, and compare [[tcp_auth]] and bulk.type",
    logged: "both",
  },
} as const;

/** A filter may drop only the probes, so a silent locator is no error. */
const FORWARDING = {
  locator_down: {
    severity: "warning",
    check: "probes",
    summary: "A locator in use does not answer probes",
    remedy: "check the far site's router, and that the control port is open to it",
    logged: "both",
  },
  proxy_etr_down: {
    severity: "warning",
    check: "proxy-etr",
    summary: "Proxy-ETR {address} no longer answers probes",
    remedy: "check that it runs, or list another in proxy_etrs",
    logged: "both",
  },
  proxy_etr_never_answered: {
    severity: "warning",
    check: "proxy-etr",
    summary: "Proxy-ETR {address} has never answered probes",
    remedy:
      "check that address in proxy_etrs; if it is right, have it answer probes, or set probing.enabled = false",
    logged: "both",
  },
  tunnel_blocked: {
    severity: "error",
    check: "tunnel",
    summary: "No packet reaches a locator in use",
    remedy: OPEN_TUNNEL,
  },
  tunnel_mtu: {
    severity: "warning",
    check: "tunnel",
    summary: "Large packets are lost on the way to a locator",
    remedy: "mend the MTU on that path or let its ICMP errors through, or set mtu = {mtu}",
  },
  tunnel_inbound_blocked: {
    severity: "warning",
    check: "tunnel",
    summary: "The packets of another router do not arrive",
    remedy: OPEN_TUNNEL,
  },
  cache_full: {
    severity: "warning",
    check: "cache",
    summary: "The map-cache is full",
    remedy: "raise cache.max_entries, and restart",
  },
  xtr_silent: {
    severity: "note",
    check: "xtr",
    summary: "The xTR has not asked for a mapping",
    remedy:
      "unless it has had no need, make {agent} the xTR's Map-Resolver and Proxy-ETR, and list the xTR's source address in xtr.addresses",
  },
  xtr_sends_no_packets: {
    severity: "note",
    check: "xtr",
    summary: "xTR {address} asks for mappings, but sends no packets",
    remedy: "set xtr.refill = true, or make this agent its Proxy-ETR if it uses one while it waits",
  },
  refill_polled: {
    severity: "note",
    check: "refill",
    summary: "No resolver announces changes to refilled mappings",
    remedy: "set subscribe = true or bulk = true for a resolver that offers it",
  },
  packets_too_big: {
    severity: "note",
    check: "mtu",
    summary: "Packets have been too large for the tunnel",
    remedy: "if that goes on, let ICMP errors reach their senders, or lower the hosts' MTU",
  },
} as const;

function drops(reason: string, severity: Severity, remedy: string): Entry {
  return { check: "drops", severity, summary: `Traffic keeps being dropped (${reason})`, remedy };
}

/** "drop_" and a reason for drops that go on. A reason without an entry is the senders' business. */
const DROPS = {
  drop_no_proxy_etr: drops("no_proxy_etr", "error", "list a Proxy-ETR in proxy_etrs"),
  drop_no_tun: drops(
    "no_tun",
    "error",
    "add [tun], or name the site's xTR as the locator in [[database]]",
  ),
  drop_unresolved: drops("unresolved", "error", CHECK_RESOLVERS),
  drop_hold_queue_full: drops("hold_queue_full", "error", CHECK_RESOLVERS),
  drop_kernel_queue_full: drops(
    "kernel_queue_full",
    "warning",
    'find the busiest senders with "itr-agent traffic", and give the daemon a core of its own',
  ),
  drop_no_resolver: drops("no_resolver", "error", "add [[resolvers]]"),
  drop_proxy_loop: drops("proxy_loop", "error", "do not let two routers be each other's Proxy-ETR"),
  drop_path_loop: drops(
    "path_loop",
    "error",
    "mend the explicit locator path at the site that registers it",
  ),
  drop_unregistered: drops(
    "unregistered",
    "warning",
    `start that site's router, or run "itr-agent doctor" there; "itr-agent trace" names the destinations`,
  ),
  drop_send_failed: {
    ...drops("send_failed", "warning", "check the routes and the firewall of this machine"),
    logged: "start",
  },
  drop_internal_error: {
    ...drops("internal_error", "warning", "report the log's lines about it"),
    logged: "start",
  },
  drop_no_locator: drops(
    "no_locator",
    "warning",
    '"itr-agent cache" shows the locators; one needs a priority below 255 and the family of an rloc',
  ),
  drop_untrusted_source: drops(
    "untrusted_source",
    "warning",
    'list your xTR in xtr.addresses, and all of your site in [[database]]; "itr-agent trace" shows what is dropped',
  ),
  drop_not_member: drops(
    "not_member",
    "warning",
    "if the sender is yours, have it register with the Map-Server, or list it in server.members there",
  ),
  drop_address_mismatch: drops(
    "address_mismatch",
    "warning",
    "add the address that the log names to peers.allow",
  ),
  drop_table_full: drops(
    "table_full",
    "warning",
    "raise the limit that is reached, in [limits], [bulk] or [server]",
  ),
  drop_connection_limit: drops(
    "connection_limit",
    "warning",
    "raise server.max_sessions, or find out who connects so often",
  ),
  drop_rate_limited: drops(
    "rate_limited",
    "warning",
    "raise the rates in [limits] or [bulk], or find out who asks so often",
  ),
} as const;

/** The RLOC side of the host. */
const UNDERLAY = {
  rloc_down: {
    severity: "error",
    failsReadiness: true,
    check: "rloc",
    summary: "An RLOC is out of use",
    remedy: "add it to an interface, or check rloc",
    redundant: true,
  },
  link_flaps: {
    severity: "warning",
    check: "link",
    summary: "A link flaps",
    remedy: "check the cable and its other end",
  },
  group_not_joined: {
    severity: "error",
    failsReadiness: true,
    check: "multicast",
    summary: "The peers' multicast group cannot be joined",
    remedy: "restart the agent, or list the peers in peers.static",
    redundant: true,
  },
  locator_unserved: {
    severity: "warning",
    check: "locator",
    summary: "A locator of this router is not served",
    remedy: "add it to rloc, unless another router on this machine serves it",
  },
  locator_of_other_router: {
    severity: "note",
    check: "locator",
    summary: "A locator of this machine is left to another router",
    remedy: "add it to rloc, unless another router on this machine serves it",
  },
  no_underlay_route: {
    severity: "error",
    failsReadiness: true,
    check: "routes",
    summary: "No route leads to any configured server or router",
    remedy: 'add one, or bring its link up; "ip route get {to}" shows which',
  },
  rloc_misrouted: {
    severity: "note",
    check: "routes",
    summary: "An RLOC's packets leave through another RLOC's link",
    remedy: 'grant CAP_NET_RAW, or add a rule "from {rloc}" to a table that routes through {link}',
  },
  rloc_routed_to_dead_link: {
    severity: "error",
    failsReadiness: true,
    check: "routes",
    summary: "An RLOC's packets leave through a link without carrier",
    remedy: 'grant CAP_NET_RAW, or add a rule "from {rloc}" to a table that routes through {link}',
  },
  small_buffers: {
    severity: "note",
    check: "buffers",
    summary: "The sockets' buffers are small",
    remedy: "set {setting} or grant CAP_NET_ADMIN, then stop and start the agent",
  },
  links_unwatched: {
    severity: "note",
    check: "routes",
    summary: "The portable sockets do not see an uplink fail",
    remedy: "add a routing rule for each RLOC, or use the batched sockets",
  },
  zero_checksums_dropped: {
    severity: "note",
    check: "sockets",
    summary: "IPv6 packets with a zero UDP checksum are dropped",
    remedy: "run on Linux with --allow-ffi",
  },
  firewall_drops: {
    severity: "error",
    check: "firewall",
    summary: "The host's firewall drops the agent's traffic",
    remedy: 'accept that in the chain "{chain}"; config/firewall.nft shows how',
  },
  name_unresolved: {
    severity: "error",
    failsReadiness: true,
    check: "dns",
    summary: "A host name gives no usable address",
    remedy: "check the name and /etc/resolv.conf, or write an IP address",
    redundant: true,
  },
  name_duplicate: {
    severity: "note",
    check: "dns",
    summary: "A host name gives an address that is listed already",
    remedy: "remove one entry",
  },
  name_ambiguous: {
    severity: "note",
    check: "dns",
    summary: "A host name has several addresses",
    remedy: "to use the others too, give each an entry of its own",
  },
} as const;

/** The site's side of a router's host. */
const ROUTER = {
  no_net_admin: {
    severity: "error",
    failsReadiness: true,
    check: "tun",
    summary: "The router lacks CAP_NET_ADMIN",
    remedy: "run as root, or add AmbientCapabilities=CAP_NET_ADMIN",
  },
  tun_failed: {
    severity: "error",
    failsReadiness: true,
    check: "tun",
    summary: "The TUN device does not work",
    remedy: "change tun.name",
  },
  forwarding_off: {
    severity: "error",
    failsReadiness: true,
    check: "forwarding",
    summary: "The kernel does not forward the site's packets",
    remedy: "set {settings}",
  },
  forwarding_unused: {
    severity: "note",
    check: "forwarding",
    summary: "The kernel does not forward, and no link leads to the site",
    remedy: "set {settings}",
  },
  route_refused: {
    severity: "error",
    failsReadiness: true,
    check: "routes",
    summary: "The kernel refuses a route or a rule",
    remedy: 'compare "ip rule" and "ip route show table all" with docs/operations.md',
  },
  conflicting_router: {
    severity: "error",
    failsReadiness: true,
    check: "rules",
    summary: "Another router has the agent's rule priorities or table",
    remedy: "give each router a tun.priority of its own, at least 3 apart",
  },
  earlier_rule: {
    severity: "error",
    failsReadiness: true,
    check: "rules",
    summary: "An earlier routing rule takes the site's packets",
    remedy:
      'see priority {priorities} in "ip -{family} rule"; move that rule behind {last}, or lower tun.priority',
  },
  earlier_rule_for_some: {
    severity: "warning",
    check: "rules",
    summary: "An earlier routing rule may take packets for the overlay",
    remedy:
      'move that rule behind {last} in "ip -{family} rule", or set tun.priority below its priority',
  },
  no_packet_queue: {
    severity: "warning",
    check: "queue",
    summary: "First packets cannot wait in the kernel",
    remedy:
      "set tun.overlay; or load the modules nfnetlink_queue, nfnetlink_log, nft_compat and xt_NFQUEUE, leave the queues from tun.priority on to the agent, and restart it",
  },
  fence_full: {
    severity: "note",
    check: "routes",
    summary: "Not every site that the router knows is fenced",
    remedy: "set tun.overlay",
  },
  outside_overlay: {
    severity: "warning",
    check: "routes",
    summary: "A LISP site lies outside the declared overlay",
    remedy: "add its prefix to tun.overlay, and restart the agent",
  },
  foreign_route: {
    severity: "warning",
    check: "table",
    summary: "Another program has a route in the agent's table",
    remedy: "delete it from that table, or change tun.table",
  },
  sysctl_refused: {
    severity: "note",
    check: "sysctl",
    summary: "A kernel setting cannot be changed",
    remedy: 'run "sysctl -w {setting}"',
  },
  // The site may be cut off from every router alike, so readiness does not depend on it.
  site_unreachable: {
    severity: "error",
    check: "site",
    summary: "The site cannot be reached from this router",
    remedy: "add one, or bring the site's link up; or check [[database]]",
  },
  site_partly_routed: {
    severity: "note",
    check: "routes",
    summary: "A part of the site's prefix has no route",
    remedy: "check the netmask of the site's link; if that part is unused, add a blackhole route",
  },
  site_hidden: {
    severity: "note",
    check: "routes",
    summary: "A local network hides another site",
    remedy: "its packets take no tunnel; if that site has moved, remove the address here",
  },
  not_a_locator: {
    severity: "warning",
    check: "database",
    summary: "The site's locators do not lead to this router",
    remedy: "list its rloc among the locators in [[database]], with a priority below 255",
  },
  tenant_not_isolated: {
    severity: "error",
    failsReadiness: true,
    check: "tenant",
    summary: "A tenant is not kept apart as configured",
    remedy: "load the nf_tables module",
  },
  lisp_on_site_link: {
    severity: "warning",
    check: "tenant",
    summary: "LISP packets come on a link outside the RLOC network",
    remedy: "if other routers send them, add that link to tun.rloc_interfaces",
  },
  nat_failed: {
    severity: "warning",
    check: "nat",
    summary: "NAT does not work as it should",
    remedy: "load the modules nft_nat and nft_ct, and restart the agent",
  },
} as const;

const PROCESS = {
  config_warning: {
    severity: "warning",
    check: "config",
    summary: "The config keeps traffic from flowing",
    remedy: "mend the config",
    logged: "both",
  },
  config_advice: {
    severity: "note",
    check: "config",
    summary: "A setting is probably not as meant",
    remedy: "mend the config, unless that is meant",
  },
  mtu_too_large: {
    severity: "warning",
    check: "mtu",
    summary: "The configured MTU exceeds the interface's",
    remedy: "lower mtu, or remove it",
  },
  mtu_too_small: {
    severity: "warning",
    check: "mtu",
    summary: "The MTU leaves no room for IPv6 in the tunnel",
    remedy: "raise the MTU of the RLOC network to {mtu} or more",
  },
  descriptor_limit_low: {
    severity: "warning",
    check: "descriptors",
    summary: "The limit on open files is too low for the config",
    remedy: "raise LimitNOFILE in the unit, or ulimit -n, to {need} or more{alternative}",
  },
  descriptors_exhausted: {
    severity: "warning",
    check: "descriptors",
    summary: "File descriptors have run out",
    remedy: "raise LimitNOFILE in the unit, or ulimit -n",
  },
  memory_short: {
    severity: "warning",
    check: "memory",
    summary: "A table is full for lack of memory",
    remedy: "raise LimitDATA and LimitAS in the unit, or ulimit -d and -v, or add memory",
  },
  log_stalled: {
    severity: "warning",
    check: "log",
    summary: "The log is not being read",
    remedy: "look at the program that reads the standard error, such as systemd-journald",
  },
  state_dir_unwritable: {
    severity: "warning",
    check: "snapshot",
    summary: "The state folder cannot be written",
    remedy: "make it a folder with free space that the agent may write to",
  },
  state_file_unsaved: {
    severity: "warning",
    check: "snapshot",
    summary: "The state cannot be saved",
    remedy: "make state_dir a folder that the agent may write to",
    logged: "start",
    hiddenBy: "state_dir_unwritable",
  },
  state_file_unread: {
    severity: "warning",
    check: "snapshot",
    summary: "A state file cannot be read, so it is not saved either",
    remedy: "let the agent read the file, or delete it",
    logged: "start",
    hiddenBy: "state_dir_unwritable",
  },
  state_file_unusable: {
    severity: "note",
    check: "snapshot",
    summary: "A state file was damaged or out of date",
    remedy: "if that happens again, check the disk and the clock",
  },
  reload_failed: {
    severity: "warning",
    check: "reload",
    summary: "The last reload failed",
    remedy: "mend the file, and reload again",
    logged: "both",
  },
  restart_needed: {
    severity: "warning",
    check: "reload",
    summary: "Changes to the config wait for a restart",
    remedy: 'run "itr-agent restart"',
    logged: "start",
  },
  restart_failed: {
    severity: "warning",
    check: "restart",
    summary: "The last restart failed",
    remedy: 'mend that, and run "itr-agent restart" again',
    logged: "both",
  },
  drained: {
    severity: "warning",
    check: "drain",
    summary: "The agent is drained",
    remedy: 'after the maintenance, run "itr-agent drain --undo"',
    logged: "both",
  },
  supervisor_lost: {
    severity: "warning",
    check: "supervisor",
    summary: "The supervisor has gone",
    remedy: 'start "itr-agent supervise" again, which takes over without loss',
    logged: "both",
  },
  no_spare: {
    severity: "warning",
    check: "supervisor",
    summary: "The supervisor has no spare daemon",
    remedy: "mend the installation; it keeps trying",
    logged: "start",
  },
} as const;

/** A daemon cannot see these: they take another process, other privileges, or a test message. */
const COMMAND_LINE = {
  daemon_not_running: {
    severity: "note",
    check: "daemon",
    summary: "No daemon runs",
    remedy: 'start it with "systemctl start itr-agent" or "itr-agent supervise"',
  },
  daemon_unresponsive: {
    severity: "error",
    check: "daemon",
    summary: "The daemon does not answer on its control socket",
    remedy: "see its log, and restart it if its control socket has been deleted or changed",
  },
  daemon_keeps_failing: {
    severity: "error",
    check: "supervisor",
    summary: "A supervisor runs, but none of its daemons",
    remedy: "if that lasts, its log says why the daemons fail",
  },
  daemon_of_other_config: {
    severity: "error",
    check: "daemon",
    summary: "The daemon on the control socket has other RLOCs",
    remedy: "restart it, or change control_socket",
  },
  daemon_of_other_release: {
    severity: "note",
    check: "daemon",
    summary: "The daemon is of another release than the command",
    remedy: 'run "itr-agent restart", or without a supervisor stop it and start it again',
  },
  key_exposed: {
    severity: "note",
    check: "config",
    summary: "Others can read, guess or replace a key",
    remedy: "replace the key, and keep its file private",
  },
  config_unreadable: {
    severity: "error",
    check: "privileges",
    summary: "The service's user may not read the config or a key",
    remedy: "chgrp {group} {path} && chmod g+r {path}, and let that group into its folder",
  },
  user_missing: {
    severity: "error",
    check: "privileges",
    summary: "The service's user does not exist",
    remedy: "useradd --system {user}",
  },
  capability_missing: {
    severity: "error",
    check: "privileges",
    summary: "A start lacks a capability",
    remedy: "run as root, or grant {capability}",
  },
  capability_advised: {
    severity: "note",
    check: "privileges",
    summary: "A start may lack a capability",
    remedy: "run as root, or grant {capability}",
  },
  state_dir_unusable: {
    severity: "error",
    check: "state_dir",
    summary: "A start could not use the state folder",
    remedy: "give {user} a folder there, or change state_dir",
  },
  control_socket_unusable: {
    severity: "error",
    check: "control_socket",
    summary: "A start could not open the control socket",
    remedy: "give {user} a folder there, or change control_socket",
  },
  port_unavailable: {
    severity: "error",
    check: "ports",
    summary: "A start could not bind a port",
    remedy: "choose another address or port",
  },
  ports_unchecked: {
    severity: "note",
    check: "ports",
    summary: "The ports could not be tried",
    remedy: "run on Linux with --allow-ffi",
  },
  probe_failed: {
    severity: "error",
    check: "sockets",
    summary: "No socket could be opened to send test messages",
    remedy: "run doctor as the daemon's user or as root",
  },
  site_key_untried: {
    severity: "note",
    check: "map-server",
    summary: "The key for Map-Server {address} could not be tried safely",
    remedy: "start the agent, and run doctor again",
  },
  multicast_filtered: {
    severity: "warning",
    check: "multicast",
    summary: "The multicast group does not reach a peer",
    remedy: WITHOUT_MULTICAST,
  },
  multicast_unanswered: {
    severity: "warning",
    check: "multicast",
    summary: "No peer answers on the multicast group",
    remedy: `start another agent with the same key; if one runs, ${WITHOUT_MULTICAST}`,
    hiddenBy: "no_peer",
  },
} as const;

export const CATALOGUE = {
  ...MAPPING_SYSTEM,
  ...MAP_SERVER,
  ...PEERS,
  ...FORWARDING,
  ...DROPS,
  ...UNDERLAY,
  ...ROUTER,
  ...PROCESS,
  ...COMMAND_LINE,
} as const satisfies Record<string, Entry>;

export type Code = keyof typeof CATALOGUE;
