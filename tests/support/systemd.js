/**
 * A real systemd, as the first process of namespaces and a control group of its own. It knows only
 * the agent's unit, and finds the product installed as npm would install it.
 */

import { cpSync, existsSync, readdirSync } from "node:fs";
import { stringify } from "smol-toml";
import { queryAll } from "../../src/control/client.ts";
import { eventually, ROOT } from "./lab.js";

const PACKAGE = "/usr/local/lib/node_modules/itr-agent";
export const TARGETS = ["default", "sysinit", "basic", "shutdown", "network-online", "local-fs"];

/** `$0` is the folder that stands in for the machine's own. The TUN node gets udev's usual mode. */
const BOOT = `
mount -t tmpfs none /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup
mount --bind /proc/sys /proc/sys; mount --bind /proc/sys/net /proc/sys/net
mount -o remount,ro,bind /proc/sys
mount --bind "${ROOT}/node_modules" "$0/usr/local/${PACKAGE.slice(11)}/node_modules"
for folder in run var etc usr/local; do mount --rbind "$0/$folder" "/$folder"; done
mount -t tmpfs none /tmp
mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200
exec env -i container=test SYSTEMD_UNIT_PATH=/etc/units /lib/systemd/systemd --log-target=null`;

function removeGroup(path) {
  for (const each of readdirSync(path, { withFileTypes: true })) {
    if (each.isDirectory()) removeGroup(`${path}/${each.name}`);
  }
  Deno.removeSync(path);
}

/**
 * Runs `script` with `args` as the first process of new namespaces, in a control group of its own.
 * The words of `network` put it into a network namespace. Returns its process ID, and the process.
 */
export async function startFirst(lab, network, script, ...args) {
  const [, groups] = /^\S+ (\S+) cgroup2 /m.exec(Deno.readTextFileSync("/proc/mounts"));
  const group = `${groups}/${lab.folder.split("/").at(-1)}`;
  Deno.mkdirSync(group);
  lab.defer(async () => {
    await eventually(() => Deno.readTextFileSync(`${group}/cgroup.events`).includes("populated 0"));
    removeGroup(group);
  });
  const unshare = "unshare --pid --fork --kill-child --mount-proc --cgroup --uts --ipc".split(" ");
  const process = lab.spawn([
    ...["sh", "-c", `echo $$ > ${group}/cgroup.procs; exec "$@"`, "sh"],
    ...[...network, ...unshare, "sh", "-ec", script, ...args],
  ]);
  const { pid } = process.child;
  const first = await eventually(() =>
    Deno.readTextFileSync(`/proc/${pid}/task/${pid}/children`).trim()
  );
  return { first, process };
}

/** Boots it in the network namespace `name` of `sites`, with the text of a unit and the router's drop-in. */
export async function bootSystemd(sites, name, unit, config) {
  const root = sites.path("root");
  const put = (path, text) => {
    Deno.mkdirSync(`${root}${path.replace(/[^/]*$/, "")}`, { recursive: true });
    if (text !== undefined) Deno.writeTextFileSync(`${root}${path}`, text);
  };
  for (
    const folder of [
      "/run/",
      "/var/tmp/",
      "/var/lib/",
      "/var/cache/",
      "/usr/local/bin/",
      `${PACKAGE}/node_modules/`,
    ]
  ) put(folder);
  for (const each of ["bin", "src", "main.ts", "package.json"]) {
    cpSync(`${ROOT}/${each}`, `${root}${PACKAGE}/${each}`, { recursive: true });
  }
  Deno.symlinkSync(`${PACKAGE}/bin/itr-agent`, `${root}/usr/local/bin/itr-agent`);
  put("/etc/passwd", "root:x:0:0::/:/bin/sh\nitr-agent:x:4342:4342::/:/bin/false\n");
  put("/etc/group", "root:x:0:\nitr-agent:x:4342:\n");
  put("/etc/machine-id", `${crypto.randomUUID().replaceAll("-", "")}\n`);
  for (const target of TARGETS) {
    put(`/etc/units/${target}.target`, "[Unit]\nDefaultDependencies=no\n");
  }
  put("/etc/units/itr-agent.service", unit);
  const fence = "itr-agent-fence.service";
  put(`/etc/units/${fence}`, Deno.readTextFileSync(`${ROOT}/config/${fence}`));
  put(
    "/etc/units/itr-agent.service.d/router.conf",
    Deno.readTextFileSync(`${ROOT}/config/router.conf`),
  );
  put("/etc/units/itr-agent.service.d/log.conf", "[Service]\nStandardOutput=append:/var/log\n");
  const configure = (more) => put("/etc/itr-agent/agent.toml", stringify({ ...config, ...more }));
  configure();

  const { first } = await startFirst(sites, sites.inside(name), BOOT, root);
  await eventually(() => existsSync(`${root}/run/systemd/private`));
  const log = () => existsSync(`${root}/var/log`) ? Deno.readTextFileSync(`${root}/var/log`) : "";
  const run = async (...words) => {
    const { code, stdout, stderr } = await sites.run([
      "nsenter",
      "--target",
      first,
      "--all",
      ...words,
    ]);
    if (code !== 0) throw new Error(`${words.join(" ")}: ${stderr}${log()}`);
    return stdout;
  };
  const status = async () => (await queryAll(`${root}/run/itr-agent/agent.sock`, "status"))[0];
  return { run, status, configure, log };
}
