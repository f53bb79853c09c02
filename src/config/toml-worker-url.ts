/** The Debian package's bundle replaces this file by one with a data: URL of the same code. */
export const TOML_WORKER_URL: string = import.meta.resolve("./toml-parser.js");
