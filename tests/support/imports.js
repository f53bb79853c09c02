/** The import graph of the source, type-only imports included. */

import { readdirSync } from "node:fs";
import { dirname, join } from "node:path";

/** What `text` imports or re-exports: statically, for its effects, on demand or as a type. */
export function specifiersIn(text) {
  return Array.from(text.matchAll(/\b(?:from|import)\s*\(?\s*"([^"\s]+)"/g), ([, name]) => name);
}

/** Each TypeScript file under `folder`, with the files and the packages that it imports. */
export function sourcesIn(folder) {
  return readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(".ts")).sort()
    .map((file) => {
      const text = Deno.readTextFileSync(join(folder, file));
      const { own = [], packages = [] } = Object.groupBy(
        specifiersIn(text),
        (name) => name.startsWith(".") ? "own" : "packages",
      );
      return { file, text, packages, imports: own.map((name) => join(dirname(file), name)) };
    });
}

/** At least one circle of each tangle, such as "a.ts > b.ts > a.ts". */
export function circlesIn(sources) {
  const importsOf = new Map(sources.map(({ file, imports }) => [file, new Set(imports)]));
  const finished = new Set();
  const circles = [];
  const visit = (file, path) => {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(" > "));
    else if (!finished.has(file)) {
      for (const target of importsOf.get(file) ?? []) visit(target, [...path, file]);
      finished.add(file);
    }
  };
  for (const { file } of sources) visit(file, []);
  return circles;
}
