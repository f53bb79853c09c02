/** `check`: validates a config without opening anything. */

import { warningsOf } from "../../config/checks.ts";
import { settingsInUse } from "../../config/names.ts";
import { rolesOf } from "../../config/settings.ts";
import { problemText } from "../../control/health/problem.ts";
import { inspect } from "../../daemon/process/names.ts";
import { complain, print, printJson } from "../output.ts";

export async function check(file: string, json = false): Promise<void> {
  const { config, problems } = await inspect(file);
  settingsInUse(file, config);
  const roles = rolesOf(config);
  // A daemon starts while its name service is down, so that makes no config invalid.
  const warnings = [
    ...warningsOf(config),
    ...problems.map(problemText),
  ];
  if (json) return printJson({ file, valid: true, rloc: config.rloc, roles, warnings });
  for (const warning of warnings) complain(`${file}: warning: ${warning}`);
  print(
    `${file} is valid: rloc ${config.rloc.join(" and ")}; roles: ${roles.join(", ") || "none"}`,
  );
}
