/**
 * An nftables table of the router's own, in the family `inet`.
 *
 * A table is written in one transaction, and its chains and sets are reused: the kernel drops every
 * packet in an NFQUEUE when a base chain is deleted, and a dynamic set should keep its elements.
 */

import { addressWidth, type Family } from "../../../wire/address.ts";
import { concatAll, Reader } from "../../../wire/bytes.ts";
import type { Prefix } from "../../../wire/prefix.ts";
import { Errno, readProcFile } from "../libc.ts";
import {
  attribute,
  attributesOf,
  Bus,
  bytesOf,
  CREATE,
  DUMP,
  exchange,
  listOf,
  messageOf,
  openNetlink,
  sendAll,
  textFrom,
} from "../netlink/netlink.ts";
import {
  be,
  Message,
  nest,
  NFTABLES,
  nftRequest,
  paddedName,
  TableFamily,
  text,
} from "../netlink/nftables.ts";
import { Option, setOption, SOCKET_BUFFER } from "../socket-calls.ts";
import type { Part } from "./expressions.ts";

export interface BaseChain {
  readonly hook: number;
  readonly priority: number;
  readonly type?: "filter" | "route" | "nat";
}

const Batch = { begin: 16, end: 17 } as const;
const SetFlag = { interval: 0x4, timeout: 0x10, dynamic: 0x20 } as const;

/** The numbers by which `nft` knows how to show a key. Each takes 6 bits in a concatenation. */
const KeyType = { 4: 7, 6: 8, link: 41 } as const;

/** NFT_TABLE_F_OWNER, NLM_F_APPEND and NFT_SET_ELEM_INTERVAL_END */
const [OWNER, APPEND, INTERVAL_END] = [0x2, 0x800, 1];

/** The family, the version and the resource, before a message's attributes. */
const NFT_HEADER = 4;

/** A set's user data, without which `nft` shows a name backwards. */
const HOST_BYTE_ORDER = Uint8Array.of(0, 4, 1, 0, 0, 0);

/** An attribute's length has 16 bits. */
const ELEMENTS_PER_MESSAGE = 1024;

/** Chains that are searched for NAT. */
const MAX_CHAINS = 1024;

/** What a table should hold. */
export class TableContents {
  readonly name: string;
  ruleCount = 0;
  readonly #chains = new Map<string, Uint8Array>();
  readonly #sets: Uint8Array[] = [];
  readonly #rules: Uint8Array[] = [];

  constructor(name: string) {
    this.name = name;
  }

  /** The messages that replace the table's fixed sets, and its rules if any were added here. */
  get messages(): Uint8Array[] {
    const flush = this.ruleCount > 0 ? [this.#message(Message.deleteRule, 0)] : [];
    return [...flush, ...this.#chains.values(), ...this.#sets, ...this.#rules];
  }

  /** Returns a function that appends a rule to the chain. */
  chain(name: string, base?: BaseChain): (...parts: Part[]) => void {
    const hook = base
      ? [nest(4, be(1, base.hook), be(2, base.priority)), text(7, base.type ?? "filter")]
      : [];
    return (...parts) => {
      this.#chains.set(name, this.#message(Message.newChain, CREATE, text(3, name), ...hook));
      this.#rules.push(
        this.#message(Message.newRule, CREATE | APPEND, text(2, name), nest(4, ...parts)),
      );
      this.ruleCount++;
    };
  }

  /** A set of the addresses in `prefixes`, which may overlap. */
  networks(name: string, family: Family, prefixes: readonly Prefix[]): void {
    const width = addressWidth(family);
    const ranges = prefixes.filter((each) => each.family === family).map((each) => {
      const first = BigInt(`0x${bytesOf(each.masked()).toHex()}`);
      return [first, first + (1n << BigInt(width - each.length))];
    }).sort(([a], [b]) => Number(a - b));
    // A set has the start of each range, and the first address after it.
    const edges: bigint[] = [];
    for (const [start, end] of ranges) {
      if (edges.length === 0 || start > edges.at(-1)!) edges.push(start, end);
      else if (end > edges.at(-1)!) edges[edges.length - 1] = end;
    }
    const elements = edges.filter((edge) => edge >> BigInt(width) === 0n).map((edge, index) => {
      const key = Uint8Array.fromHex(edge.toString(16).padStart(width / 4, "0"));
      return element(key, ...index % 2 ? [be(3, INTERVAL_END)] : []);
    });
    this.#set(name, SetFlag.interval, KeyType[family], width / 8);
    this.#fill(name, elements);
  }

  /** A set of links' names. Returns its name. */
  links(name: string, links: readonly string[]): string {
    const names = links.map(paddedName);
    this.#set(name, 0, KeyType.link, names[0].length, attribute(13, HOST_BYTE_ORDER));
    return this.#fill(name, names.map((each) => element(each)));
  }

  /** A set that rules fill with pairs of a source and a destination. Returns its name. */
  pairs(name: string, family: Family, size: number, timeout: number): string {
    this.#set(
      name,
      SetFlag.timeout | SetFlag.dynamic,
      KeyType[family] << 6 | KeyType[family],
      addressWidth(family) / 4,
      nest(9, be(1, size)),
      attribute(11, Uint8Array.fromHex(timeout.toString(16).padStart(16, "0"))),
    );
    return name;
  }

  #set(name: string, flags: number, type: number, size: number, ...more: Uint8Array[]): void {
    const attributes = [be(3, flags), be(4, type), be(5, size), be(10, this.#sets.length), ...more];
    this.#sets.push(this.#message(Message.newSet, CREATE, text(2, name), ...attributes));
  }

  #fill(name: string, elements: readonly Uint8Array[]): string {
    this.#sets.push(this.#message(Message.deleteElements, 0, text(2, name)));
    for (let at = 0; at < elements.length; at += ELEMENTS_PER_MESSAGE) {
      const list = nest(3, ...elements.slice(at, at + ELEMENTS_PER_MESSAGE));
      this.#sets.push(this.#message(Message.newElements, CREATE, text(2, name), list));
    }
    return name;
  }

  #message(type: number, flags: number, ...attributes: Uint8Array[]): Uint8Array {
    return message(type, flags, this.name, ...attributes);
  }
}

/** A socket for the functions below. Throws a `SystemError`. */
export function openNftables(): number {
  const fd = openNetlink(Bus.netfilter);
  setOption(fd, Option.forceSendBuffer, SOCKET_BUFFER);
  return fd;
}

/**
 * Returns the kernel's error number, or 0. No other program can change or flush a table that is
 * `owned`, and it lasts as long as any process has the socket `fd`. Linux 5.12 brought that.
 */
export function writeTable(fd: number, contents: TableContents, owned: boolean): number {
  const { name, messages } = contents;
  const table = message(Message.newTable, CREATE, name, be(2, owned ? OWNER : 0));
  const error = commit(fd, [table, ...messages]);
  if (error !== Errno.ENOTSUP && error !== Errno.EEXIST || contents.ruleCount === 0) return error;
  // The table has chains or sets that another release has defined differently.
  return commit(fd, [...removal(name), table, ...messages]);
}

export function deleteTable(fd: number, name: string): void {
  commit(fd, [message(Message.deleteTable, 0, name)]);
}

/** Takes an element out of a set. */
export function deleteElement(fd: number, table: string, set: string, key: Uint8Array): void {
  commit(fd, [message(Message.deleteElements, 0, table, text(2, set), nest(3, element(key)))]);
}

/** The number of rules in a table, and the sum of the packets that their counters have seen. */
export function readTable(name: string): { rules: number; counted: number } {
  const request = nftRequest(TableFamily.inet, Message.getRule, DUMP, text(1, name));
  const { answers } = exchange(request, { bus: Bus.netfilter });
  let counted = 0;
  for (const each of answers.flatMap((body) => listOf(attributesOf(body, NFT_HEADER).get(4)))) {
    const expression = attributesOf(each);
    if (textFrom(expression.get(1)!) !== "counter") continue;
    counted += Number(new Reader(attributesOf(expression.get(2)).get(2)!).u64());
  }
  return { rules: answers.length, counted };
}

/** Whether nftables, or iptables on top of it, may have a chain for NAT. */
export function hasNatChain(): boolean {
  const request = nftRequest(TableFamily.any, Message.getChain, DUMP);
  const { answers } = exchange(request, { bus: Bus.netfilter, limit: MAX_CHAINS });
  const types = answers.flatMap((body) => attributesOf(body, NFT_HEADER).get(7) ?? []);
  return types.some((type) => textFrom(type) === "nat") || answers.length >= MAX_CHAINS;
}

/** Whether iptables-legacy has its table for NAT. */
export function hasLegacyNat(): boolean {
  return ["ip", "ip6"].some((each) =>
    /^nat$/m.test(readProcFile(`self/net/${each}_tables_names`) ?? "")
  );
}

/** Adds the table before deleting it, since deleting a missing table would fail the transaction. */
function removal(name: string): Uint8Array[] {
  return [message(Message.newTable, CREATE, name), message(Message.deleteTable, 0, name)];
}

function commit(fd: number, messages: readonly Uint8Array[]): number {
  const edge = (type: number): Uint8Array => messageOf(type, 0, Uint8Array.of(0, 0, 0, NFTABLES));
  return sendAll(fd, [edge(Batch.begin), concatAll(messages), edge(Batch.end)]);
}

function message(type: number, flags: number, table: string, ...more: Uint8Array[]): Uint8Array {
  const header = Uint8Array.of(TableFamily.inet, 0, 0, 0);
  return messageOf(NFTABLES << 8 | type, flags, header, text(1, table), ...more);
}

function element(key: Uint8Array, ...more: Uint8Array[]): Uint8Array {
  return nest(1, nest(1, attribute(1, key)), ...more);
}
