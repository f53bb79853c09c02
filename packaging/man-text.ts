/** What the man page says beyond the commands. A test holds its names and examples to the code. */

import { Exit } from "../src/cli/output.ts";

const CONFIG = "/etc/itr-agent/agent.toml";
const DROP_INS = "/etc/systemd/system/itr-agent.service.d/";

export const DESCRIPTION = [
  "itr-agent keeps a copy of the map-cache of a Locator/ID Separation Protocol (LISP) router, " +
  "shares it with its peers, and forwards that router's traffic while it restarts. Its config " +
  "makes it a sidecar beside an unmodified xTR, a tunnel router, or a Map-Server and Map-Resolver.",
  "Commands that ask the daemon find it by --socket, else by the control_socket of the config in " +
  "--config, else by ITR_AGENT_SOCKET, else at the default. They work for root and for the " +
  "daemon's own user. Results go to standard output, and errors to standard error.",
] as const;

export const SERVICE = [
  `The unit itr-agent.service runs "supervise" as the user itr-agent, with ${CONFIG}. ` +
  "It may read only /etc/itr-agent, and keep state only in /var/lib/itr-agent. A first install " +
  "neither starts nor enables it. A router also needs the drop-in router.conf; see the examples.",
  'An upgrade or a downgrade replaces a running daemon by "restart" and then renews its ' +
  "supervisor, and loses no packet. If the new daemon cannot start, or the config has an edit " +
  "that is not in force, the old one goes on, and the upgrade says why. " +
  "A stopped service stays stopped, and a drained agent drained. Removing the " +
  "package stops the service and removes a router's fence; purging it also deletes the config and the state.",
] as const;

export const SIGNALS = [
  ["SIGHUP", 'Applies the config again, as "reload" does, and logs the result.'],
  [
    "SIGTERM, SIGINT",
    "Stops the agent. A supervised daemon that alone gets one hands over to its spare.",
  ],
  ["SIGQUIT", "Ends a supervisor. Its daemon goes on, and the next supervisor takes it over."],
] as const;

export const EXITS: Record<keyof typeof Exit, string> = {
  ok: "Success.",
  failure: 'A failure. Also when "doctor" finds a problem, "cache" finds no mapping for an EID, ' +
    'or traffic still comes at the end of "drain".',
  usage: "Bad usage, or a bad config.",
};

export const ENVIRONMENT = [
  ["ITR_AGENT_SOCKET", "The control socket, where no option names one."],
  [
    "ITR_AGENT_PERMISSIONS",
    'The Deno permission flags of "run" and "supervise". The unit narrows them to its folders.',
  ],
  ["RUNTIME_DIRECTORY", "The folder of the default control socket. systemd sets it."],
  [
    "XDG_RUNTIME_DIR",
    "For a user other than root, the default control socket is itr-agent/agent.sock in here, " +
    "or else /tmp/itr-agent-UID/agent.sock.",
  ],
  ["NOTIFY_SOCKET, WATCHDOG_USEC", "How to report to the service manager; see sd_notify(3)."],
  ["SYSTEMD_UNIT_PATH", 'Where "doctor" looks for the unit, as in systemd(1).'],
  ["NO_COLOR", "Turns colour off. It appears only on a terminal."],
] as const;

export const FILES = [
  [CONFIG, "The service's config. Keep it and its key files root:itr-agent, with mode 0640."],
  ["/run/itr-agent/agent.sock", "The service's control socket, and the default for root."],
  ["/var/lib/itr-agent/", "Snapshots, if the config names it as its state_dir."],
  [DROP_INS, "Changes to the unit."],
  [
    "/usr/share/itr-agent/",
    "Example configs, router.conf, Prometheus alert rules, a Grafana dashboard, a firewall, " +
    "keepalived configs and a Wireshark dissector.",
  ],
  ["/usr/share/doc/itr-agent/", "The manual. docs/configuration.md has every key of the config."],
] as const;

/** The examples: each one's purpose, and then its lines. */
export const EXAMPLES = [
  ["See a failover on loopback, without a config or privileges:", "itr-agent demo"],
  [
    "Set up a sidecar for the xTR at 192.0.2.10, and start it now and at boot:",
    `itr-agent init --force ${CONFIG} \\`,
    "  --rloc 192.0.2.11 --xtr 192.0.2.10 --resolver 192.0.2.1",
    `itr-agent doctor -c ${CONFIG}`,
    "systemctl enable --now itr-agent",
  ],
  [
    "Set up a Map-Server. It writes the site's key to /etc/itr-agent/paris.key:",
    `itr-agent init --force ${CONFIG} \\`,
    "  --rloc 192.0.2.1 --site paris=198.51.100.0/24",
    "systemctl enable --now itr-agent",
  ],
  [
    "Set up that site's router, with a copy of the key. The link gives it its privileges:",
    `itr-agent init --force ${CONFIG} \\`,
    "  --rloc 192.0.2.11 --eid 198.51.100.0/24 \\",
    "  --map-server 192.0.2.1 --key-file paris.key",
    "ln -s /usr/share/itr-agent/router.conf \\",
    `  ${DROP_INS}`,
    "sysctl -w net.ipv4.ip_forward=1 \\",
    "  > /etc/sysctl.d/50-itr-agent.conf",
    "systemctl enable --now itr-agent",
  ],
  ["Apply an edited config:", `itr-agent check -c ${CONFIG}`, "systemctl reload itr-agent"],
  [
    "See how the agent is, and where a packet would go:",
    "itr-agent status",
    "itr-agent cache 198.51.100.7",
  ],
  ["Move traffic away for maintenance, and back:", "itr-agent drain", "itr-agent drain --undo"],
] as const;
