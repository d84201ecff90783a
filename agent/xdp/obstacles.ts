import { type Device, knowledgeOf } from "./device.js";

/** Something that keeps a device out of native mode. */
export interface Obstacle {
  readonly reason: string;
  /** What removes it, if anything does. */
  readonly remedy?: string;
  /** Native mode may work all the same, so it is tried when it is asked for by name. */
  readonly unsure?: true;
}

/** Kinds of device that only pass on what the devices under them received. */
const STACKED: Readonly<Record<string, string>> = { vlan: "a VLAN device", bridge: "a bridge", bond: "a nested bond" };
const OFFLOADS: Readonly<Record<string, string>> = { "rx-lro": "LRO", "rx-gro-hw": "hardware GRO" };

function ofVeth({ declared }: Device): Obstacle[] {
  const remedy = "Turn GRO on at the peer: ethtool -K PEER gro on";
  if (!declared) {
    const reason = "this kernel does not tell whether the veth's peer can receive native XDP replies";
    return [{ reason, remedy: `${remedy}, and set xdp_mode = "native"`, unsure: true }];
  }
  if (!declared.native) {
    const reason = "the veth has fewer receive queues than its peer has transmit queues";
    return [{ reason, remedy: "Give the peer fewer: ethtool -L PEER tx 1" }];
  }
  return declared.transmit ? [] : [{ reason: "the veth's peer cannot receive native XDP replies", remedy }];
}

function ofOffloads({ link, driver, features }: Device): Obstacle[] {
  const { refusesOffloads = [], refusesFixedOffloads = [] } = knowledgeOf(driver);
  const blocking = [
    ...refusesOffloads.filter((name) => features[name]),
    ...refusesFixedOffloads.filter((name) => features[name] === "fixed"),
  ];
  return blocking.map((name) => ({
    reason: `${OFFLOADS[name]} (${name}) is on`,
    remedy:
      features[name] === "fixed"
        ? "Only the hypervisor can turn it off, or let the guest do so (in QEMU: ctrl_guest_offloads=on)"
        : `Run: ethtool -K ${link.name} ${name === "rx-lro" ? "lro" : name} off`,
  }));
}

function ofChannels({ link, driver, channels }: Device): Obstacle[] {
  if (!channels || !knowledgeOf(driver).needsHalfTheChannels) return [];
  const [used, half] = [channels.combined + channels.tx, Math.floor(channels.most / 2)];
  if (used <= half && channels.rx === channels.tx) return [];
  const reason = `${driver} keeps half of its ${channels.most} channels for XDP, and ${used} are in use`;
  if (half === 0) return [{ reason }];
  const counts = channels.combined > 0 ? `combined ${half}` : `rx ${half} tx ${half}`;
  return [{ reason, remedy: `Run: ethtool -L ${link.name} ${counts}` }];
}

function ofMtu({ link, driver, declared, features }: Device): Obstacle[] {
  const { largestMtu, jumboBlocker } = knowledgeOf(driver);
  if (largestMtu === undefined || link.mtu <= largestMtu) return [];
  if (jumboBlocker && features[jumboBlocker]) {
    const reason = `with ${jumboBlocker} on, ${driver} hides the headers of jumbo frames from XDP`;
    return [{ reason, remedy: `Run: ethtool --set-priv-flags ${link.name} ${jumboBlocker} off` }];
  }
  if (jumboBlocker || declared?.multiBuffer) return [];
  const reason = `the MTU is ${link.mtu}, and ${driver} takes at most ${largestMtu} with XDP`;
  return [{ reason, remedy: `Run: ip link set ${link.name} mtu ${largestMtu}` }];
}

function ofDeclaration({ driver, declared }: Device): Obstacle[] {
  const { genericOnly, nativeSince } = knowledgeOf(driver);
  const hasNone = declared ? !declared.native : genericOnly || nativeSince;
  const when = nativeSince && !declared ? ` before Linux ${nativeSince}` : "";
  return hasNone ? [{ reason: `the driver ${driver} has no native XDP${when}` }] : [];
}

/** Everything that is known, without trying, to stand in the way of native mode. */
export function nativeObstacles(device: Device): Obstacle[] {
  const { link, driver } = device;
  const stacked = STACKED[link.kind ?? ""];
  if (stacked) return [{ reason: `${link.name} is ${stacked}, which has no native XDP` }];
  if (link.kind === "veth") return ofVeth(device);
  const { prefersGeneric, declaresOnlyWhenReady } = knowledgeOf(driver);
  const lacking = ofDeclaration(device);
  // No change of settings would help, so none is suggested.
  if (lacking.length > 0 && !declaresOnlyWhenReady) return lacking;
  const explained = [...ofOffloads(device), ...ofChannels(device), ...ofMtu(device)];
  const obstacles = explained.length > 0 ? explained : lacking;
  if (!prefersGeneric) return obstacles;
  return [...obstacles, { reason: prefersGeneric, remedy: 'To try it, set xdp_mode = "native"', unsure: true }];
}
