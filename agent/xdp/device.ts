import {
  activeFeatures,
  type Channels,
  channels,
  driverName,
  type Features,
  receiveRingSize,
} from "../linux/ethtool.js";
import { type Link, type XdpFeatures, xdpFeatures } from "../linux/link.js";
import { KNOWN_DRIVERS, type KnownDriver } from "./known-drivers.js";

/** All that the choice of a mode depends on, as plain data. */
export interface Device {
  readonly link: Link;
  readonly driver: string;
  /** Undefined before Linux 6.3. */
  readonly declared: XdpFeatures | undefined;
  readonly channels: Channels | undefined;
  readonly features: Features;
  readonly ringSize: number | undefined;
}

export function inspect(link: Link): Device {
  return {
    link,
    driver: driverName(link.name) ?? link.kind ?? "unknown",
    declared: xdpFeatures(link.index),
    channels: channels(link.name),
    features: activeFeatures(link.name),
    ringSize: receiveRingSize(link.name),
  };
}

export function knowledgeOf(driver: string | undefined): Partial<KnownDriver> {
  return KNOWN_DRIVERS[driver ?? ""] ?? {};
}

/** Its frames may come merged, or with their checksums left to an offload that never happens. */
export function isVirtual(link: Link, driver: string | undefined = driverName(link.name)): boolean {
  return link.kind !== undefined || knowledgeOf(driver).virtual === true;
}
