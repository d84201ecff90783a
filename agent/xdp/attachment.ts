import { randomBytes } from "node:crypto";
import { MAX_QUEUES, SettingsFlag } from "../abi/settings.js";
import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { engineMtu, frameBytesFor, type Geometry, receiveFramesFor } from "../drivers/geometry.js";
import { requireCapabilities } from "../linux/capabilities.js";
import { receiveQueueCount } from "../linux/ethtool.js";
import type { BpfLink } from "../linux/libbpf.js";
import { findLink, type Link } from "../linux/link.js";
import { readSysctl } from "../linux/sysctl.js";
import { Front } from "./front.js";
import { attachXdp, type XdpAttachment } from "./hook.js";
import type { XdpMode } from "./plan.js";
import { isVirtual, requireFreeHook, requireLink, requireSupportedCpu, requireSupportedLink } from "./requirements.js";
import type { FrontSettings } from "./settings.js";

const KERNEL_OPTIONS = {
  "net.ipv4.tcp_timestamps": SettingsFlag.SETTINGS_KERNEL_TIMESTAMPS,
  "net.ipv4.tcp_sack": SettingsFlag.SETTINGS_KERNEL_SACK,
  "net.ipv4.tcp_window_scaling": SettingsFlag.SETTINGS_KERNEL_WINDOW_SCALE,
  "net.ipv4.tcp_ecn": SettingsFlag.SETTINGS_KERNEL_ECN,
};

export type Published = Omit<FrontSettings, "synCookieKey" | "hashKey" | "flags" | "mtu">;

/** The programs on one interface, from the start of the agent to its end. */
export class Attachment {
  readonly geometry: Geometry;
  private readonly synCookieKey = randomBytes(16);
  private readonly hashKey = randomBytes(16);
  private ingress: BpfLink | undefined;

  private constructor(
    readonly front: Front,
    readonly xdp: XdpAttachment,
    public link: Link,
  ) {
    const generic = xdp.mode === "generic";
    const virtual = isVirtual(link);
    this.geometry = {
      interfaceIndex: link.index,
      interfaceName: link.name,
      frameBytes: frameBytesFor(link.mtu),
      receiveFrames: receiveFramesFor(this.queueCount()),
      forceCopy: generic,
      // Native XDP turns a peer's segmentation offload off. Generic XDP does not, and so sees packets of 64 KiB.
      multiBuffer: generic && virtual,
      partialChecksums: virtual,
    };
  }

  static async open(name: string, mode: XdpMode, log: Log): Promise<Attachment> {
    requireSupportedCpu();
    requireCapabilities();
    const link = requireLink(name);
    requireSupportedLink(link);
    requireFreeHook(link);
    const front = await Front.load();
    try {
      return new Attachment(front, attachXdp(front.xdp, link, mode, log), link);
    } catch (error) {
      front.close();
      throw error;
    }
  }

  get engineMtu(): number {
    return engineMtu(this.link.mtu, this.geometry.frameBytes);
  }

  /** Asked afresh each time: some drivers change the count when a program is attached. */
  queueCount(): number {
    return Math.min(receiveQueueCount(this.link.name), MAX_QUEUES);
  }

  /** Reads the link again; throws if it has gone. */
  refresh(): void {
    const link = findLink(this.link.index);
    if (!link) {
      const remedy = "Start the agent again once the interface is back.";
      throw new TfoctlError(
        "TFOCTL_INTERFACE_LOST",
        `The interface ${this.link.name} was deleted or moved away.`,
        remedy,
      );
    }
    this.link = link;
  }

  async publish(settings: Published): Promise<void> {
    // It stays once attached: handshakes that XDP began may finish after their listener is gone.
    if (settings.listeners.some((listener) => listener.mode === "kernel")) {
      this.ingress ??= this.front.ingress.attachIngress(this.link.index);
    }
    let flags = this.geometry.partialChecksums ? SettingsFlag.SETTINGS_PARTIAL_CHECKSUMS : 0;
    for (const [name, flag] of Object.entries(KERNEL_OPTIONS)) if (readSysctl(name) !== "0") flags |= flag;
    const mtu = { engine: this.engineMtu, kernel: this.link.mtu };
    await this.front.publish({ ...settings, synCookieKey: this.synCookieKey, hashKey: this.hashKey, flags, mtu });
  }

  close(): void {
    this.xdp.close();
    this.ingress?.close();
    this.front.close();
  }
}
