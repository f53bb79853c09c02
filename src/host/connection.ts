/** An entry of the kernel's connection tracking. */

import type { Tuple } from "../wire/tuple.ts";

export interface Connection {
  /** Tells it from an earlier or a later entry with the same tuples. */
  readonly id: number;
  /** The packets of each direction as they arrive. They leave as the inverse of the other. */
  readonly original: Tuple;
  readonly reply: Tuple;
  readonly replied: boolean;
  /** A helper such as FTP's has foreseen it, and would not do so a second time. */
  readonly expected: boolean;
  /** Milliseconds, in whole seconds, until it expires. Each packet starts them anew. */
  readonly timeout: number;
  readonly mark: number;
  /** Of the original direction. */
  readonly zone: number;
}
