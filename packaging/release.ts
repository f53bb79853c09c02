/** The package's version and date. They come from the commit, so that a build can be repeated. */

import { existsSync } from "node:fs";
import { join } from "node:path";
import { VERSION } from "../src/daemon/version.ts";
import { BuildError, output } from "./checkout.ts";

export interface Release {
  readonly version: string;
  /** Seconds since 1970. */
  readonly time: number;
}

/** For sources that came without their history: the start of 2000, since lintian minds 1970. */
const UNDATED = 946_684_800;

export function releaseOf(root: string, version?: string): Release {
  if (version !== undefined && !/^\d[A-Za-z0-9.+~]*(-[A-Za-z0-9.+~]+)*$/.test(version)) {
    throw new BuildError(`"${version}" is no Debian version; use one such as ${VERSION}+site1`);
  }
  const epoch = Deno.env.get("SOURCE_DATE_EPOCH");
  if (epoch && !/^\d{1,11}$/.test(epoch)) {
    throw new BuildError(`SOURCE_DATE_EPOCH is "${epoch}"; use a number of seconds since 1970`);
  }
  const own = existsSync(join(root, ".git"))
    ? lastCommit(root)
    : { version: VERSION, time: UNDATED };
  return { version: version ?? own.version, time: epoch ? Number(epoch) : own.time };
}

/**
 * A commit sorts after its parents: the latest date in its history never falls, even if a clock was
 * wrong, and the count of commits settles a tie. The date leads, since a shallow clone knows it too.
 */
function lastCommit(root: string): Release {
  const git = (...words: string[]): string => output("git", ["-C", root, ...words]);
  const commits = git("rev-list", "--timestamp", "HEAD").split("\n").map((line) => line.split(" "));
  const time = commits.reduce((latest, [each]) => Math.max(latest, Number(each)), 0);
  const date = new Date(time * 1000).toISOString().replace(/\D/g, "").slice(0, 14);
  const hash = git("rev-parse", "HEAD").slice(0, 7);
  const edited = git("status", "--porcelain", "--untracked-files=no") ? "+dirty" : "";
  return { version: `${VERSION}+git${date}.${commits.length}.${hash}${edited}`, time };
}
