/** What dpkg reads: the package's description, its checksums and its scripts. */

import { createHash } from "node:crypto";
import { source } from "./checkout.ts";
import { MAINTAINER } from "./notices.ts";
import type { Release } from "./release.ts";
import { LIBRARIES, type Runtime } from "./runtime.ts";
import { EXECUTABLE, type Tree } from "./tree.ts";

const SCRIPTS = ["preinst", "postinst", "prerm", "postrm"];

/** Call once the tree has its contents. */
export function addControl(tree: Tree, { version }: Release, { architecture }: Runtime): void {
  const files = [...tree.files].sort(([one], [other]) => one < other ? -1 : 1);
  const kibibytes = files.reduce((sum, [, bytes]) => sum + Math.ceil(bytes.length / 1024), 0);
  const sums = files.map(([path, bytes]) =>
    `${createHash("md5").update(bytes).digest("hex")}  ${path}\n`
  );
  tree.put("DEBIAN/md5sums", sums.join(""));
  tree.put(
    "DEBIAN/control",
    `Package: itr-agent
Version: ${version}
Architecture: ${architecture}
Maintainer: ${MAINTAINER}
Installed-Size: ${kibibytes}
Depends: ${LIBRARIES.join(", ")}, adduser | systemd-sysusers
Suggests: keepalived, nftables, prometheus
Section: net
Priority: optional
Description: LISP map-cache resiliency agent, tunnel router and Map-Server
 itr-agent keeps the traffic of a Locator/ID Separation Protocol (LISP) router
 flowing while that restarts. It runs as a sidecar beside an unmodified xTR, as
 a tunnel router, or as a Map-Server and Map-Resolver.
 .
 The package holds its own runtime. An upgrade hands the sockets and the
 map-cache to the new daemon, and loses no packet.
`,
  );
  for (const name of SCRIPTS) {
    tree.put(`DEBIAN/${name}`, source(`packaging/debian/${name}`), EXECUTABLE);
  }
}
