/** The folder that becomes the package. Nothing in it depends on the builder's umask or clock. */

import {
  chmodSync,
  lstatSync,
  lutimesSync,
  mkdirSync,
  readdirSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { dirname, join } from "node:path";
import { gzipSync } from "node:zlib";

export const EXECUTABLE = 0o755;

export class Tree {
  readonly root: string;
  /** The regular files, by their paths below the root. */
  readonly files: Map<string, Uint8Array> = new Map();

  constructor(root: string) {
    this.root = root;
  }

  put(path: string, content: string | Uint8Array, mode = 0o644): void {
    const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
    const place = this.#place(path);
    writeFileSync(place, bytes);
    chmodSync(place, mode);
    this.files.set(path, bytes);
  }

  compress(path: string, text: string): void {
    this.put(`${path}.gz`, gzipSync(text, { level: 9 }));
  }

  link(path: string, target: string): void {
    symlinkSync(target, this.#place(path));
  }

  /** Gives everything this time, in seconds, and each folder its mode. */
  seal(time: number): void {
    for (const path of ["", ...readdirSync(this.root, { recursive: true, encoding: "utf8" })]) {
      const place = join(this.root, path);
      // Also the set-group-ID bit goes, which a folder inherits.
      if (lstatSync(place).isDirectory()) chmodSync(place, 0o755);
      lutimesSync(place, time, time);
    }
  }

  #place(path: string): string {
    const place = join(this.root, path);
    mkdirSync(dirname(place), { recursive: true });
    return place;
  }
}
