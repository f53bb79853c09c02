/** The senders that the map-cache has entries from, as small numbers. */

import type { Address, AddressKey } from "../../wire/address.ts";

/** Senders beyond this number are not told apart. */
const MAX_SOURCES = 0xffff;

export class Sources {
  readonly #addresses: (Address | undefined)[] = [undefined];
  readonly #followedSince: number[] = [Infinity];
  /** By sender: the predecessor's `followedSince`, which counts while our own stream is being set up. */
  readonly #inFollowGrace = new Map<number, number>();
  readonly #everFollowed = new Set<number>();
  readonly #numbers = new Map<AddressKey, number>();

  numberOf(address?: Address): number {
    if (!address) return 0;
    let number = this.#numbers.get(address.key);
    if (number === undefined && this.#addresses.length <= MAX_SOURCES) {
      this.#numbers.set(address.key, number = this.#addresses.push(address) - 1);
      this.#followedSince.push(Infinity);
    }
    return number ?? 0;
  }

  addressOf(number: number): Address | undefined {
    return this.#addresses[number];
  }

  /** Since when the sender's changes have been streaming in without a break; or infinity. */
  followedSince(number: number): number {
    return (this.#inFollowGrace.size > 0 ? this.#inFollowGrace.get(number) : undefined) ??
      this.#followedSince[number];
  }

  /** The senders that were ever followed, each with its `followedSince`. */
  followed(): [Address, number][] {
    return Array.from(
      this.#everFollowed,
      (number) => [this.#addresses[number]!, this.followedSince(number)],
    );
  }

  /** Lets a predecessor's stream count as unbroken, while ours is being set up. */
  beginFollowGrace(address: Address, since: number): void {
    this.#inFollowGrace.set(this.numberOf(address), since);
  }

  /** Returns the senders that were in their grace period. */
  endFollowGrace(): Address[] {
    const addresses = Array.from(this.#inFollowGrace.keys(), (number) => this.#addresses[number]!);
    this.#inFollowGrace.clear();
    return addresses;
  }

  wasFollowed(number: number): boolean {
    return this.#everFollowed.has(number);
  }

  setFollowed(address: Address, since: number): void {
    const number = this.numberOf(address);
    if (number === 0) return;
    this.#followedSince[number] = since;
    this.#everFollowed.add(number);
  }
}
