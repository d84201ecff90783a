import { randomBytes } from "node:crypto";
import { Ledger } from "../abi/ledger.js";
import { SettingsFlag } from "../abi/settings.js";
import type { Log } from "../base/log.js";
import { requireCapabilities } from "../linux/capabilities.js";
import { listLinks } from "../linux/link.js";
import { decide, type Wishes } from "./decision.js";
import { inspect } from "./device.js";
import { Front } from "./front.js";
import { Ingress } from "./ingress.js";
import type { AttachmentInheritance } from "./inheritance.js";
import { chooseInterfaces, type InterfaceChoice } from "./interfaces.js";
import {
  kernelListenersUnsupported,
  requireFreeHook,
  requireSupportedCpu,
  supportsKernelListeners,
} from "./requirements.js";
import { ServedInterfaces, sitesOf } from "./served-interfaces.js";
import type { FrontSettings } from "./settings.js";

type Keys = Pick<FrontSettings, "synCookieKey" | "hashKey">;
export type Published = Omit<FrontSettings, keyof Keys | "flags" | "mtu">;

/** The programs on the agent's interfaces, from its start to its end. */
export class Attachment {
  private ingress: Ingress | undefined;

  private constructor(
    readonly front: Front,
    readonly interfaces: ServedInterfaces,
    readonly keys: Keys = { synCookieKey: randomBytes(16), hashKey: randomBytes(16) },
  ) {
    // The agent fills that table before it has published any settings.
    new Uint8Array(front.ledger.buffer).set(keys.hashKey, Ledger.at.usedFlowKey);
  }

  static async open(choice: InterfaceChoice, wishes: Wishes, log: Log): Promise<Attachment> {
    requireSupportedCpu();
    requireCapabilities();
    const links = listLinks();
    const chosen = chooseInterfaces(choice, links);
    // Attaching resets many NICs, so none is touched while another is known to refuse.
    for (const { device } of sitesOf(chosen, links)) {
      requireFreeHook(device, links);
      decide(inspect(device), wishes);
    }
    const front = await Front.load();
    const attachment = new Attachment(front, new ServedInterfaces(front, chosen, wishes, log));
    try {
      attachment.interfaces.attach(links);
    } catch (error) {
      attachment.close();
      throw error;
    }
    return attachment;
  }

  /** Loads the programs, for the old agent to put in place of its own. */
  static async inherit(inherited: AttachmentInheritance, wishes: Wishes, log: Log): Promise<Attachment> {
    const { chosen, decisions, maps, synCookieKey, hashKey } = inherited;
    const front = await Front.load(undefined, maps);
    const interfaces = new ServedInterfaces(front, chosen, wishes, log);
    try {
      interfaces.inherit(decisions);
    } catch (error) {
      front.close();
      throw error;
    }
    return new Attachment(front, interfaces, { synCookieKey, hashKey });
  }

  /** Changes when the settings must be published again for the interfaces' sake. */
  get linkState(): string {
    const { present, mtu, engineMtu, stacked } = this.interfaces;
    return [mtu, engineMtu, stacked, ...present.map(({ index }) => index)].join();
  }

  async publish(settings: Published): Promise<void> {
    const { interfaces } = this;
    // It stays once attached: handshakes that XDP began may finish after their listener is gone.
    if (settings.listeners.some((listener) => listener.mode === "kernel")) this.attachIngress();
    let flags = interfaces.partialChecksums ? SettingsFlag.SETTINGS_PARTIAL_CHECKSUMS : 0;
    if (interfaces.stacked) flags |= SettingsFlag.SETTINGS_STACKED;
    const mtu = { engine: interfaces.engineMtu, kernel: interfaces.mtu };
    await this.front.publish({ ...settings, ...this.keys, flags, mtu });
  }

  /** Other programs and bridges come and go around the TC program. */
  keepIngress(): void {
    this.ingress?.keepOn(this.interfaces.present);
  }

  close(): void {
    this.interfaces.close();
    this.ingress?.close();
    this.front.close();
  }

  private attachIngress(): void {
    if (this.front.hasIngress) this.ingress ??= new Ingress(this.front);
    else if (!supportsKernelListeners()) throw kernelListenersUnsupported();
    this.keepIngress();
  }
}
