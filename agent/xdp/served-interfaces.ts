import { UpperAddress } from "../abi/hooks.js";
import { messageOf, TfoctlError } from "../base/error.js";
import type { Log } from "../base/log.js";
import { type HookLayout, LARGEST_FRAME_BYTES, mtuOfFrame } from "../drivers/geometry.js";
import { findLink, type Link, linkAddresses, listLinks } from "../linux/link.js";
import type { Decision, Wishes } from "./decision.js";
import { isVirtual } from "./device.js";
import type { Front } from "./front.js";
import { type AttachedHook, HookSet, layoutOf, type Site } from "./hook-set.js";
import { devicesOf, liesOn } from "./interfaces.js";
import { type Entry, MirroredMap } from "./mirrored-map.js";
import { requireFreeHook } from "./requirements.js";

/** Lower devices come first: the kernel refuses a program under a device that has one. */
export function sitesOf(interfaces: readonly Link[], links: readonly Link[]): Site[] {
  const height = (upper: Link): number => interfaces.filter((lower) => liesOn(upper, lower, links)).length;
  return [...interfaces]
    .sort((one, other) => height(one) - height(other))
    .flatMap((served) => devicesOf(served, links).map((device) => ({ device, served })));
}

/** Keeps the XDP program on the devices of the chosen interfaces, while members and interfaces come and go. */
export class ServedInterfaces {
  /** Those that exist now. */
  present: readonly Link[];
  /** Why the program is not on a device that it belongs on, by the device's name. */
  faults: ReadonlyMap<string, string> = new Map();
  /** A peer or a lower device may leave a checksum unfinished. */
  readonly partialChecksums: boolean;
  private readonly hooks: HookSet;
  private readonly upperAddresses: MirroredMap;
  private links: readonly Link[] = [];
  private workers = 0;

  constructor(
    front: Front,
    /** Each as it was last seen. */
    public chosen: readonly Link[],
    private readonly wishes: Wishes,
    private readonly log: Log,
  ) {
    this.present = chosen;
    this.partialChecksums = chosen.some((link) => isVirtual(link));
    this.hooks = new HookSet(front, log);
    this.upperAddresses = new MirroredMap(front.map("upper_addresses"));
  }

  get attached(): readonly AttachedHook[] {
    return this.hooks.all;
  }

  get layouts(): HookLayout[] {
    return this.hooks.all.map(layoutOf);
  }

  /** The smallest. */
  get mtu(): number {
    return Math.min(...this.present.map(({ mtu }) => mtu));
  }

  /** A frame is at most a page, so on a jumbo link the engine offers a smaller MSS than the link could carry. */
  get engineMtu(): number {
    const frameBytes = Math.min(LARGEST_FRAME_BYTES, ...this.hooks.all.map(({ geometry }) => geometry.frameBytes));
    return Math.min(this.mtu, mtuOfFrame(frameBytes));
  }

  /** Whether XDP must ask what kind of device a frame came in on. */
  get stacked(): boolean {
    return this.present.some((link) => link.kind === "bond" || this.uppersOf(link).length > 0);
  }

  addresses(): Uint8Array[] {
    return this.present.flatMap(({ index }) => linkAddresses(index));
  }

  /** Throws at the first device that refuses. */
  attach(links: readonly Link[]): void {
    this.links = links;
    for (const site of sitesOf(this.present, links)) this.hooks.attach(site, this.wishes);
    this.publish();
  }

  /** Prepares for the devices that the old agent serves, and touches none of them. */
  inherit(decisions: ReadonlyMap<number, Decision>): void {
    this.readLinks();
    for (const site of sitesOf(this.present, this.links)) {
      const decision = decisions.get(site.device.index);
      if (decision) this.hooks.attach(site, this.wishes, decision);
    }
    this.publish();
  }

  /** Tells XDP that this many workers have their inboxes. */
  deliverTo(workers: number): void {
    this.workers = workers;
    this.publish();
  }

  /** Catches up with the kernel. Throws TFOCTL_INTERFACE_LOST once no interface is left. */
  follow(): void {
    this.readLinks();
    const sites = sitesOf(this.present, this.links);
    this.hooks.keepOnly(sites);
    this.hooks.publish(this.workers, this.links);
    const faults = new Map<string, string>();
    for (const site of sites.filter(({ device }) => !this.hooks.has(device))) {
      const fields = { interface: site.served.name, device: site.device.name };
      try {
        requireFreeHook(site.device, this.links);
        // Too late to refuse: generic mode is better than frames that bypass the agent.
        const xdpMode = this.wishes.xdpMode === "native" ? "auto" : this.wishes.xdpMode;
        this.hooks.attach(site, { ...this.wishes, xdpMode });
        this.log.info(fields, "a device joined");
      } catch (error) {
        faults.set(fields.device, messageOf(error));
        if (!this.faults.has(fields.device))
          this.log.error({ ...fields, error: messageOf(error) }, "a device is not served");
      }
    }
    this.faults = faults;
    this.publish();
  }

  close(): void {
    this.hooks.close();
  }

  private readLinks(): void {
    const listed = listLinks();
    // A list that was made while links changed can miss one, so each that we hold is asked for by itself.
    const held = [...this.chosen, ...this.hooks.all.map(({ site }) => site.device)].map(({ index }) => index);
    const missed = [...new Set(held)].filter((index) => !listed.some((link) => link.index === index));
    this.links = [...listed, ...missed.flatMap((index) => findLink(index) ?? [])];
    // An interface may be renamed, or deleted and made again.
    const found = this.chosen.map(
      (old) =>
        this.links.find(({ index }) => index === old.index) ??
        this.links.find(({ name, ethernet }) => name === old.name && ethernet),
    );
    if (!found.some(Boolean)) {
      const problem = `The interface ${this.present.map(({ name }) => name).join(" and ")} was deleted or moved away.`;
      throw new TfoctlError("TFOCTL_INTERFACE_LOST", problem, "Start the agent again once the interface is back.");
    }
    for (const [position, old] of this.chosen.entries()) this.announce(old, found[position]);
    this.chosen = this.chosen.map((old, position) => found[position] ?? { ...old, up: false });
    this.present = found.filter((link) => link !== undefined);
  }

  private announce(old: Link, now: Link | undefined): void {
    const fields = { interface: now?.name ?? old.name };
    if (!now && this.present.includes(old)) this.log.warn(fields, "an interface is gone; the others are still served");
    if (now && now.up !== old.up) this.log[now.up ? "info" : "warn"](fields, now.up ? "link is up" : "link is down");
  }

  private uppersOf(lower: Link): Link[] {
    return this.present.filter((upper) => liesOn(upper, lower, this.links));
  }

  private publish(): void {
    this.hooks.publish(this.workers, this.links);
    this.upperAddresses.replace(this.present.flatMap((lower) => this.upperEntries(lower)));
  }

  private upperEntries(lower: Link): Entry[] {
    const above = this.uppersOf(lower).flatMap(({ index }) => linkAddresses(index));
    // A VLAN device has its parent's link-local address too.
    const own = above.length > 0 ? linkAddresses(lower.index) : [];
    return above
      .filter((address) => !own.some((each) => Buffer.compare(each, address) === 0))
      .map((address) => {
        const key = Buffer.alloc(UpperAddress.size);
        key.writeUInt32LE(lower.index, UpperAddress.at.interfaceIndex);
        key.set(address, UpperAddress.at.address);
        return { key, value: Buffer.alloc(4) };
      });
  }
}
