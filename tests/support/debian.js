/**
 * A small Debian system to install the package on, in namespaces of its own. It is a copy of this
 * machine's essential packages, the ones named, and what those depend on. So it has no Node and no
 * Deno, and a missing dependency shows.
 */

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { queryAll } from "../../src/control/client.ts";
import { eventually } from "./lab.js";
import { startFirst, TARGETS } from "./systemd.js";

const query = (...words) =>
  execFileSync("dpkg-query", words, { encoding: "utf8", maxBuffer: 1 << 28 });

/** The installed packages that `wanted` and the essential ones need. */
function closureOf(wanted) {
  const format = "${db:Status-Status}|${binary:Package}|${Essential}|${Provides}|" +
    "${Pre-Depends},${Depends}\n";
  const nameOf = (text) => text.trim().split(/[ :]/)[0];
  const installed = query("-Wf", format).split("\n").map((line) => line.split("|"))
    .filter(([status]) => status === "installed")
    .map(([, name, essential, provides, ...depends]) => ({
      name,
      essential: essential === "yes",
      provides: provides.split(",").map(nameOf),
      depends: depends.join("|").split(",").filter((each) => each.trim()),
    }));
  const find = (choices) =>
    choices.split("|").map(nameOf).map((name) =>
      installed.find((each) => nameOf(each.name) === name) ??
        installed.find((each) => each.provides.includes(name))
    ).find((each) => each);
  const all = new Set([
    ...installed.filter((each) => each.essential),
    ...[...wanted, "mount"].map(find),
  ]);
  for (const { depends } of all) for (const each of depends) all.add(find(each));
  return [...all].map(({ name }) => name);
}

/** Units, generators and drop-ins stay out, so that systemd starts nothing but the agent. */
const LEFT_OUT =
  /^\/(dev|proc|sys|run|tmp)\b|\/systemd\/(system|user)(-generators)?\/|^\/usr\/share\/(doc|man|locale)\//;

/** Makes the system's files in `root`. */
export function copyDebian(root, ...wanted) {
  const packages = closureOf(wanted);
  const files = query("-L", ...packages).split("\n")
    .filter((path) => /^\/[^.]/.test(path) && !LEFT_OUT.test(path) && existsSync(path));
  const script = `mkdir -p "$0"; cd "$0"
    mkdir -p dev proc sys run tmp mnt usr/bin usr/sbin usr/lib usr/lib64 var/lib/dpkg/info var/lib/dpkg/updates
    for folder in bin sbin lib lib64; do ln -s usr/$folder .; done
    tar -cC / --no-recursion -T - | tar -x --keep-directory-symlink
    for name in passwd group; do cp usr/share/base-passwd/$name.master etc/$name; done
    cp /etc/pam.d/common-* etc/pam.d/
    dpkg-query -s "$@" >var/lib/dpkg/status
    echo 1 >var/lib/dpkg/info/format
    for name; do echo /. >var/lib/dpkg/info/$name.list; done
    echo force-unsafe-io >etc/dpkg/dpkg.cfg
    tr -d - </proc/sys/kernel/random/uuid >etc/machine-id
    mkdir -p usr/lib/systemd/system
    for target in ${TARGETS.join(" ")} multi-user; do
      printf '[Unit]\\nDefaultDependencies=no\\n' >usr/lib/systemd/system/$target.target
    done`;
  const input = [...new Set(files)].map((path) => `.${path}\n`).join("");
  execFileSync("sh", ["-ec", script, root, ...packages], { input, stdio: "pipe" });
}

/** `$0` is an empty folder, `$1` the system's files, which stay as they are, and `$2` is for /mnt. */
const BOOT = `
mount -t tmpfs none "$0"; cd "$0"; mkdir upper work root
mount -t overlay none -o "lowerdir=$1,upperdir=upper,workdir=work" root; cd root
mount --bind -o ro "$2" mnt
mount -t proc none proc
mount --bind proc/sys proc/sys; mount --bind proc/sys/net proc/sys/net
mount -o remount,ro,bind proc/sys
mount -t sysfs -o ro none sys; mount -t cgroup2 none sys/fs/cgroup
mount -t tmpfs -o mode=755 none run; mount -t tmpfs none tmp
mount -t tmpfs -o mode=755 none dev; mkdir dev/net dev/pts dev/shm; mknod -m 666 dev/net/tun c 10 200
for node in null zero full random urandom tty; do cp -a /dev/$node dev/; done
mount -t devpts -o newinstance none dev/pts; ln -s pts/ptmx dev/ptmx
mkdir old; pivot_root . old; cd /; umount -l /old; rmdir /old
shift 2; : >/run/booted; exec env -i container=test "$@"`;

/**
 * Boots the system in `files`, with `shared` as its /mnt. Its first process is systemd, if it has
 * that. The words of `network` put it into a network namespace.
 */
export async function bootDebian(lab, files, shared, network = ["unshare", "--net"]) {
  const systemd = existsSync(`${files}/usr/lib/systemd/systemd`);
  const init = systemd ? ["/lib/systemd/systemd", "--log-target=null"] : ["sleep", "infinity"];
  const folder = lab.path("machine");
  Deno.mkdirSync(folder);
  const { first, process } = await startFirst(lab, network, BOOT, folder, files, shared, ...init);
  const path = (inside) => `/proc/${first}/root${inside}`;
  await eventually(() => {
    if (process.code !== undefined) throw new Error(`the system did not boot: ${process.stderr}`);
    return existsSync(path("/run/booted")) &&
      (!systemd || existsSync(path("/run/systemd/private")));
  });
  const words = (script) => [
    ...["nsenter", "--target", first, "--all", "--root", "--wd"],
    ...["env", "-i", "PATH=/usr/sbin:/usr/bin", "sh", "-ec", script],
  ];
  const attempt = (script) => lab.run(words(script));
  return {
    path,
    attempt,
    spawn(script) {
      const inside = lab.spawn(words(script));
      // A signal to nsenter does not reach its child. The system's end does.
      lab.defer(() => process.stop());
      return inside;
    },
    /** What a script that must succeed prints, on both outputs. */
    async sh(script) {
      const { code, stdout } = await attempt(`exec 2>&1; ${script}`);
      assert.equal(code, 0, `${script}\n${stdout}`);
      return stdout;
    },
    status: async () => (await queryAll(path("/run/itr-agent/agent.sock"), "status"))[0],
  };
}
