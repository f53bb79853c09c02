/**
 * An nftables table that marks each packet by the link that it came in on, and lets it out of a
 * marked link only with that link's mark. It also keeps tunnel packets to the links that may carry
 * them. For one link of each kind, `nft list table inet NAME` shows:
 *
 *     chain prerouting { iifname "eth1" meta mark set 0x000010fd accept
 *                        udp dport 4341 iifname != "lo" iifname != "wan" counter drop }
 *     chain forward    { oifname "eth1" meta mark != 0x000010fd drop }
 */

import { NO_BYTES, Reader, Writer } from "../../../wire/bytes.ts";
import { Protocol } from "../../../wire/ip.ts";
import {
  attribute,
  attributesOf,
  Bus,
  CREATE,
  DUMP,
  exchange,
  listOf,
  requestOf,
  u32,
} from "./netlink.ts";
import {
  be,
  Hook,
  Message,
  Meta,
  NFTABLES,
  nftRequest,
  paddedName,
  TableFamily,
  text,
} from "./nftables.ts";

/** Links by name, with their marks. */
export type LinkMarks = ReadonlyMap<string, number>;

/** Of the links without a mark, only these may send to the UDP port. */
export interface PortGuard {
  readonly port: number;
  readonly links: readonly string[];
}

/** A rule has 128 expressions at most. */
export const MAX_GUARD_LINKS = 100;

const Verdict = { drop: 0, accept: 1 } as const;
/** NFT_PAYLOAD_TRANSPORT_HEADER */
const TRANSPORT_HEADER = 2;
const Batch = { begin: 16, end: 17 } as const;
const Compare = { equal: 0, different: 1 } as const;

/** NLM_F_APPEND and NLA_F_NESTED */
const [APPEND, NESTED] = [0x800, 0x8000];

/**
 * Our prerouting chain runs after the operator's, which may set marks of their own. Our forward
 * chain runs before theirs.
 */
const CHAINS = {
  prerouting: { hook: Hook.prerouting, priority: 1000 },
  forward: { hook: Hook.forward, priority: -1000 },
} as const;

/** The family, the version and the resource, before a message's attributes. */
const NFT_HEADER = 4;

const LINKS_PER_BATCH_LIMIT = 320;

/** Replaces the table in one step. Returns the kernel's error number, or 0. */
export function setLinkMarks(name: string, marks: LinkMarks, guard: PortGuard): number {
  if (marks.size > LINKS_PER_BATCH_LIMIT) throw new RangeError("too many links for one batch");
  const table = text(1, name);
  const chains = Object.entries(CHAINS).map(([chain, { hook, priority }]) =>
    message(Message.newChain, CREATE, table, text(3, chain), nest(4, be(1, hook), be(2, priority)))
  );
  const rule = (chain: keyof typeof CHAINS, ...expressions: Uint8Array[]): Uint8Array =>
    message(Message.newRule, CREATE | APPEND, table, text(2, chain), nest(4, ...expressions));
  const rules = [...marks].flatMap(([link, mark]) => {
    const padded = paddedName(link);
    return [
      rule(
        "prerouting",
        ...test(Meta.iifname, Compare.equal, padded),
        expression("immediate", be(1, 1), nest(2, attribute(1, u32(mark)))),
        expression("meta", be(2, Meta.mark), be(3, 1)),
        verdict(Verdict.accept),
      ),
      rule(
        "forward",
        ...test(Meta.oifname, Compare.equal, padded),
        ...test(Meta.mark, Compare.different, u32(mark)),
        verdict(Verdict.drop),
      ),
    ];
  });
  rules.push(rule(
    "prerouting",
    ...test(Meta.l4proto, Compare.equal, Uint8Array.of(Protocol.udp)),
    // Two bytes at offset 2 are the destination port.
    expression("payload", be(1, 1), be(2, TRANSPORT_HEADER), be(3, 2), be(4, 2)),
    compare(Compare.equal, new Writer().u16(guard.port).finish()),
    load(Meta.iifname),
    ...guard.links.map((link) => compare(Compare.different, paddedName(link))),
    expression("counter", NO_BYTES),
    verdict(Verdict.drop),
  ));
  return commit([...removal(name), message(Message.newTable, CREATE, table), ...chains, ...rules]);
}

/**
 * How many packets the guard has dropped, or undefined if the table has lost rules. Reloading a
 * firewall usually flushes every table.
 */
export function guardDrops(name: string, marks: LinkMarks): number | undefined {
  const request = message(Message.getRule, DUMP, text(1, name));
  const { answers } = exchange(request, { bus: Bus.netfilter });
  if (answers.length !== 2 * marks.size + 1) return undefined;
  // The guard ends the first chain, and its counter comes before its verdict.
  const counter = listOf(attributesOf(answers[marks.size], NFT_HEADER).get(4)).at(-2);
  const packets = attributesOf(attributesOf(counter).get(2)).get(2);
  return packets && Number(new Reader(packets).u64());
}

export function clearLinkMarks(name: string): void {
  commit(removal(name));
}

/** Adds the table before deleting it, since deleting a missing table would fail the batch. */
function removal(name: string): Uint8Array[] {
  const table = text(1, name);
  return [message(Message.newTable, CREATE, table), message(Message.deleteTable, 0, table)];
}

/** Only the last message is acknowledged, so the first answer is that, or an error. */
function commit(messages: Uint8Array[]): number {
  const edge = (type: number): Uint8Array => requestOf(type, 0, Uint8Array.of(0, 0, 0, NFTABLES));
  const all = [edge(Batch.begin), ...messages, edge(Batch.end)];
  const batch = new Uint8Array(all.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const each of all) {
    batch.set(each, at);
    // NLM_F_ACK
    if (each !== messages.at(-1)) batch[at + 6] &= ~4;
    at += each.length;
  }
  return exchange(batch, { bus: Bus.netfilter }).error;
}

function message(type: number, flags: number, ...attributes: Uint8Array[]): Uint8Array {
  return nftRequest(TableFamily.inet, type, flags, ...attributes);
}

function test(key: number, operation: number, value: Uint8Array): Uint8Array[] {
  return [load(key), compare(operation, value)];
}

/** Loads `key` into register 1. */
function load(key: number): Uint8Array {
  return expression("meta", be(1, 1), be(2, key));
}

/** Compares register 1. */
function compare(operation: number, value: Uint8Array): Uint8Array {
  return expression("cmp", be(1, 1), be(2, operation), nest(3, attribute(1, value)));
}

function verdict(code: number): Uint8Array {
  return expression("immediate", be(1, 0), nest(2, nest(2, be(1, code))));
}

function expression(name: string, ...attributes: Uint8Array[]): Uint8Array {
  return nest(1, text(1, name), nest(2, ...attributes));
}

function nest(type: number, ...attributes: Uint8Array[]): Uint8Array {
  return attribute(type | NESTED, ...attributes);
}
