/** `check`: validates a config without opening anything. */

import { warningsOf } from "../../config/checks.ts";
import { loadConfig } from "../../config/load.ts";
import { rolesOf, settingsOf } from "../../config/settings.ts";
import { complain, print, printJson } from "../output.ts";

export async function check(file: string, json = false): Promise<void> {
  const config = await loadConfig(file);
  settingsOf(file, config);
  const [roles, warnings] = [rolesOf(config), [...warningsOf(config)]];
  if (json) return printJson({ file, valid: true, rloc: config.rloc, roles, warnings });
  for (const warning of warnings) complain(`${file}: warning: ${warning}`);
  print(
    `${file} is valid: rloc ${config.rloc.join(" and ")}; roles: ${roles.join(", ") || "none"}`,
  );
}
