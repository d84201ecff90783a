import { Hook, HookFlag, MAX_HOOKS, MAX_OWN_MACS } from "../abi/hooks.js";
import { MAX_QUEUES } from "../abi/settings.js";
import { TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { type Geometry, geometryFor, type HookLayout } from "../drivers/geometry.js";
import { receiveQueueCount } from "../linux/ethtool.js";
import type { Link } from "../linux/link.js";
import type { Decision, Wishes } from "./decision.js";
import { inspect } from "./device.js";
import type { Front } from "./front.js";
import { attachXdp, unlinkedXdp, type XdpAttachment } from "./hook.js";
import { membersOf } from "./interfaces.js";
import { MirroredMap } from "./mirrored-map.js";

/** A device that the program should run on, and the interface that it does so for. */
export interface Site {
  readonly device: Link;
  readonly served: Link;
}

export interface AttachedHook {
  site: Site;
  queues: number;
  readonly xdp: XdpAttachment;
  readonly firstSocket: number;
  readonly geometry: Geometry;
}

/** Some drivers change the count when a program is attached. */
const queuesOf = (device: Link): number => Math.min(receiveQueueCount(device), MAX_QUEUES);

export function layoutOf({ site: { device, served }, queues, firstSocket, geometry }: AttachedHook): HookLayout {
  const names = { deviceIndex: device.index, deviceName: device.name, interfaceIndex: served.index };
  return { ...names, firstSocket, queues, transmits: device.up && !device.standby, geometry };
}

/** The devices that the XDP program is on, and what it is told of each. */
export class HookSet {
  private readonly byDevice = new Map<number, AttachedHook>();
  private readonly map: MirroredMap;
  private readonly ownMacs: MirroredMap;

  constructor(
    private readonly front: Front,
    private readonly log: Log,
  ) {
    this.map = new MirroredMap(front.map("hooks"));
    this.ownMacs = new MirroredMap(front.map("own_macs"));
  }

  get all(): AttachedHook[] {
    return [...this.byDevice.values()];
  }

  has(device: Link): boolean {
    return this.byDevice.has(device.index);
  }

  attach(site: Site, wishes: Wishes, inherited?: Decision): void {
    const firstSocket = this.freeSockets();
    const device = inspect(site.device);
    const xdp = inherited ? unlinkedXdp(this.front, inherited) : attachXdp(this.front, device, wishes, this.log);
    const queues = queuesOf(site.device);
    const geometry = geometryFor(xdp.decision.delivery, site.device.mtu, queues, device.ringSize);
    this.byDevice.set(site.device.index, { site, queues, xdp, firstSocket, geometry });
  }

  /** Takes the present state of each device, and lets go of those that are not among `sites`. */
  keepOnly(sites: readonly Site[]): void {
    for (const [index, hook] of this.byDevice) {
      const site = sites.find(({ device }) => device.index === index);
      if (site) {
        [hook.site, hook.queues] = [site, queuesOf(site.device)];
        continue;
      }
      hook.xdp.link?.close();
      this.byDevice.delete(index);
      this.log.info({ interface: hook.site.served.name, device: hook.site.device.name }, "a device left");
    }
  }

  publish(workers: number, links: readonly Link[]): void {
    const macs = links.filter(({ ethernet }) => ethernet).map(({ mac }) => Buffer.from(mac));
    const knowsMacs = macs.length <= MAX_OWN_MACS ? HookFlag.HOOK_KNOWS_MACS : 0;
    if (knowsMacs) this.ownMacs.replace(macs.map((key) => ({ key, value: Buffer.alloc(4) })));
    const entries = this.all.flatMap(({ site: { device, served }, firstSocket, geometry }) => {
      const inbox = geometry.delivery === "inbox" ? HookFlag.HOOK_INBOX : 0;
      const value = Buffer.alloc(Hook.size);
      value.writeUInt32LE(served.index, Hook.at.interfaceIndex);
      value.writeUInt32LE(firstSocket, Hook.at.firstSocket);
      value.writeUInt16LE(workers, Hook.at.workers);
      value.writeUInt16LE(inbox | knowsMacs | (device.standby ? HookFlag.HOOK_STANDBY : 0), Hook.at.flags);
      // hv_netvsc passes a native program on to its virtual function, where it runs under that device's index.
      const functions = device.kind === undefined ? membersOf(device, links) : [];
      return [device, ...functions].map(({ index }) => ({ key: Buffer.from(Uint32Array.of(index).buffer), value }));
    });
    this.map.replace(entries);
  }

  close(): void {
    for (const hook of this.all) hook.xdp.link?.close();
    this.byDevice.clear();
  }

  /** The first block stays empty: it is where XDP looks for a device that it has not been told of. */
  private freeSockets(): number {
    for (let block = 1; block <= MAX_HOOKS; block++) {
      if (!this.all.some(({ firstSocket }) => firstSocket === block * MAX_QUEUES)) return block * MAX_QUEUES;
    }
    const problem = `The interfaces and their bonds' members come to more than ${MAX_HOOKS} devices.`;
    throw new TfoctlError("TFOCTL_TOO_MANY", problem, "Name fewer interfaces.");
  }
}
