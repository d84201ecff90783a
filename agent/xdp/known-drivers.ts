// What we know of each driver beyond what it declares. Start-up and `doctor` decide by this table, and
// the one in docs/interfaces.md is generated from it.

export interface KnownDriver {
  /** Where one meets it. */
  readonly found: string;
  /** "run": a test serves traffic on it. "read": we have only read its source, in Linux 6.12. */
  readonly evidence: "run" | "read";
  /** It has no native XDP at all. */
  readonly genericOnly?: true;
  /** The Linux that gave it native XDP, if later than 6.2. Those kernels can be asked; older ones cannot. */
  readonly nativeSince?: string;
  /** It declares no native XDP while one of its settings is in the way. */
  readonly declaresOnlyWhenReady?: true;
  /** Why `auto` takes generic mode, though native mode may work. */
  readonly prefersGeneric?: string;
  /** The largest MTU in native mode, unless the driver declares that it takes a frame in several buffers. */
  readonly largestMtu?: number;
  /** Above `largestMtu`, this private flag makes the driver put the headers where XDP cannot read them. */
  readonly jumboBlocker?: string;
  /** Native mode needs a second transmit queue for each channel, out of the same supply. */
  readonly needsHalfTheChannels?: true;
  /** Offloads that must be off in native mode. */
  readonly refusesOffloads?: readonly string[];
  /** Offloads that the driver turns off by itself, if the device lets it. */
  readonly refusesFixedOffloads?: readonly string[];
  /** Why frames reach an engine by its inbox, and not by AF_XDP. */
  readonly needsInbox?: string;
  /** A sender on the same machine may leave its checksums to an offload that never happens. */
  readonly virtual?: true;
}

const NO_REDIRECT = "it cannot redirect a frame";

export const KNOWN_DRIVERS: Readonly<Record<string, KnownDriver>> = {
  veth: { found: "Containers", evidence: "run", virtual: true },
  virtio_net: {
    found: "KVM guests",
    evidence: "run",
    largestMtu: 3506,
    refusesFixedOffloads: ["rx-gro-hw"],
    virtual: true,
  },
  vmxnet3: { found: "VMware guests", evidence: "run", nativeSince: "6.6", largestMtu: 3492 },
  e1000e: { found: "Intel 1 GbE", evidence: "run", genericOnly: true },
  ena: { found: "AWS", evidence: "read", largestMtu: 3498, needsHalfTheChannels: true, declaresOnlyWhenReady: true },
  gve: {
    found: "Google Cloud",
    evidence: "read",
    nativeSince: "6.4",
    largestMtu: 2032,
    needsHalfTheChannels: true,
    refusesOffloads: ["rx-lro"],
    needsInbox: "it leaves two bytes in front of a frame, too few for the verdict",
  },
  hv_netvsc: {
    found: "Azure and Hyper-V",
    evidence: "read",
    prefersGeneric: "native mode must also work on a virtual function, which the host adds and removes at will",
    largestMtu: 3506,
    refusesOffloads: ["rx-lro"],
    needsInbox: "frames also arrive on the virtual function",
    virtual: true,
  },
  vif: { found: "Xen guests", evidence: "read", virtual: true },
  ixgbe: { found: "Intel 10 GbE", evidence: "read", largestMtu: 3050, refusesOffloads: ["rx-lro"] },
  ixgbevf: { found: "Intel 10 GbE virtual functions", evidence: "read", largestMtu: 3050, needsInbox: NO_REDIRECT },
  ice: { found: "Intel E810", evidence: "read", largestMtu: 3046 },
  mlx5_core: {
    found: "NVIDIA ConnectX-4 and later",
    evidence: "read",
    largestMtu: 3498,
    declaresOnlyWhenReady: true,
    jumboBlocker: "rx_striding_rq",
    refusesOffloads: ["rx-lro", "rx-gro-hw"],
  },
};
