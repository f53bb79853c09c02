/**
 * What the package's Deno runs, as entry.js, so it has no types. Deno analyses each module that it
 * imports, which for the bundle doubles the start's time and memory. What is required, it only runs.
 */

import { createRequire } from "node:module";

await createRequire(import.meta.url)("./itr-agent.cjs").start();
