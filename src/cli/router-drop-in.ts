/** How the service gets what a router needs. */

import { existsSync } from "node:fs";

const PACKAGED = "/usr/share/itr-agent/router.conf";
const DROP_INS = "/etc/systemd/system/itr-agent.service.d/";

/** The Debian package's file is linked to, so that upgrades reach it. */
export function routerDropInStep(): string {
  return existsSync(PACKAGED)
    ? `ln -sf ${PACKAGED} ${DROP_INS} && systemctl daemon-reload`
    : `copy router.conf to ${DROP_INS}`;
}
