/**
 * `init`: writes the config of a sidecar, a router or a Map-Server, and its keys.
 *
 * The flags become a `Setup` (`options.ts`), from which `texts.ts` makes a commented config, with
 * keys from `keys.ts`. That text is loaded and checked like any config before `folder.ts` writes
 * anything. `steps.ts` then tells the operator what to do next.
 */

import { dirname, resolve } from "node:path";
import { warningsOf } from "../../../config/checks.ts";
import { type FileReader, fromMemory, now } from "../../../config/files.ts";
import { readingConfig } from "../../../config/load.ts";
import { settingsInUse, withAddresses } from "../../../config/names.ts";
import type { Config } from "../../../config/schema.ts";
import { ConfigError } from "../../../config/errors.ts";
import { TextError } from "../../../wire/text.ts";
import { complain, Failure, print, write } from "../../output.ts";
import { existsAlready, Folder, inspect, isDescriptor } from "./folder.ts";
import { type KeyFile, Keys } from "./keys.ts";
import { report } from "./steps.ts";
import { configText } from "./texts.ts";
import { type InitOptions, setupOf } from "./options.ts";

/** The only folder that the unit lets the service keep state in. */
const SERVICE_STATE = "/var/lib/itr-agent";

/** Nothing is written until the config and its keys are known to be valid. */
export function init(file: string, options: InitOptions): void {
  const given = setupOf(options);
  const there = file === "-" ? undefined : inspect(file);
  if (file === "-" && options.force) {
    throw new TextError("--force replaces a file, and - names none; remove one of the two");
  }
  if (there?.isDirectory()) throw new Failure(`${file} is a folder; name a file in it`);
  if (there && !options.force) throw existsAlready(file);
  const isFile = file !== "-" && !isDescriptor(file) && (there?.isFile() ?? true);
  const folder = isFile ? new Folder(dirname(resolve(file)), file) : undefined;
  const stateDir = given.stateDir ?? (folder?.ofService ? SERVICE_STATE : undefined);
  const setup = { ...given, stateDir };
  const keys = new Keys(file, folder, setup, options);
  const text = configText(setup, keys);
  const keyFiles = [...keys.files.values()];
  const config = validate(file, text, keyFiles);

  if (!folder) {
    if (file === "-") write(text);
    else new Folder(dirname(file), file).write(file, text, true);
    return warn(file, config);
  }
  for (const { path, key, origin } of keyFiles) {
    if (origin === "kept") folder.protect(path);
    else if (origin !== "named") folder.write(path, `${key}\n`, false);
  }
  folder.write(file, text, options.force === true);
  print(report(file, setup, keys.files));
  warn(file, config);
}

function validate(file: string, text: string, keyFiles: KeyFile[]): Config {
  const paths = [resolve(file), ...keyFiles.map(({ path }) => path)];
  const twice = paths.find((path, index) => paths.indexOf(path) < index);
  if (twice) throw new TextError(`${twice} would serve two purposes; choose another name for one`);
  const read: FileReader = fromMemory((path) =>
    new TextEncoder().encode(
      path === file ? text : keyFiles.find((each) => each.path === path)!.key,
    )
  );
  try {
    const config = withAddresses(now(readingConfig(file, read)), new Map());
    settingsInUse(file, config);
    return config;
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    const [first] = error.message.slice(`${file}: `.length).split("\n");
    throw new TextError(`these flags make no valid config, so nothing was written: ${first}`);
  }
}

function warn(file: string, config: Config): void {
  for (const warning of warningsOf(config)) complain(`${file}: warning: ${warning}`);
}
