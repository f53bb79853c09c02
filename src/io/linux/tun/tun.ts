/**
 * A Linux TUN device. Unless the operator has made it, it vanishes when its last descriptor closes.
 */

import type { Packet } from "../../../host/data-plane.ts";
import type { Descriptors } from "../descriptors.ts";
import { libc } from "../libc.ts";
import { attach, type Attachment, attachmentOf, deviceIndex, openDevice } from "./attachment.ts";
import type { Frames } from "./frames.ts";
import type { PacketHandler } from "./segmenter.ts";

export interface TunOptions {
  readonly name: string;
  readonly offloads: boolean;
  readonly packet: PacketHandler;
  /** Somebody has deleted the device. Nothing is read until `attach`. */
  lost(): void;
}

export class Tun {
  readonly name: string;
  /** The link's index, which changes when the device is made again. */
  index = 0;

  readonly #frames: Frames;
  readonly #options: TunOptions;
  readonly #fd: number;
  #watched = false;

  /**
   * Does not disturb a previous daemon's use of the device until `attach`. Throws a `SystemError`.
   */
  constructor(frames: Frames, descriptors: Descriptors, options: TunOptions) {
    const name = this.name = options.name;
    this.#frames = frames;
    this.#options = options;
    this.#fd = descriptors.claim(`tun ${name}`, () => openDevice(name));
    this.index = deviceIndex(this.#fd);
  }

  /** Undefined unless the device is there, and is being read. */
  get attachment(): Attachment | undefined {
    return this.#watched ? attachmentOf(this.#fd) : undefined;
  }

  /** Begins to read, and makes the device again if it has gone. Throws a `SystemError`. */
  attach(): void {
    const { poller } = this.#frames;
    if (!attachmentOf(this.#fd)) attach(this.#fd, this.name);
    this.#frames.setOffloads(this.#fd, this.#options.offloads);
    this.index = deviceIndex(this.#fd);
    if (this.#watched) return;
    this.#watched = true;
    poller.add(this.#fd, () => {
      if (this.#frames.read(this.#fd, this.#options.packet)) return;
      this.#unwatch();
      this.#options.lost();
    });
  }

  deliver(packet: Packet): void {
    this.#frames.write(this.#fd, packet);
  }

  close(): void {
    this.#frames.flush();
    // The next user of a device that stays may not expect offloads.
    if (this.attachment?.persistent) this.#frames.setOffloads(this.#fd, false);
    this.#unwatch();
    libc.close(this.#fd);
  }

  #unwatch(): void {
    if (this.#watched) this.#frames.poller.forget(this.#fd);
    this.#watched = false;
  }
}
