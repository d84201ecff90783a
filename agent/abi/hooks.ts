import { address, defines, struct, u16, u32 } from "./layout.js";

/** Over all interfaces. Each member of a bond takes one. */
export const MAX_HOOKS = 64;
export const MAX_UPPER_ADDRESSES = 4096;
/** `own_macs` has the MAC addresses of the host's devices as its keys. */
export const MAX_OWN_MACS = 4096;
/** An offloaded packet of 64 KiB, with its link header and what an inbox puts in front. */
export const LARGEST_INBOX_RECORD = 65 * 1024;

export const HookFlag = {
  /** Every frame for an engine is copied to its inbox, and none goes to an AF_XDP socket. */
  HOOK_INBOX: 1,
  /** A bond's member that must not transmit: the switch would learn the bond's address on the wrong port. */
  HOOK_STANDBY: 2,
  /** `own_macs` is complete, so a frame for any other unicast address is another host's. */
  HOOK_KNOWS_MACS: 4,
} as const;

/** The value of `hooks`, whose key is the index of a device that the XDP program runs on. */
export const Hook = struct("hook", {
  /** The interface that the device serves, as routes name it: a member's bond, or else the device itself. */
  interfaceIndex: u32,
  /** Where its queues begin in `sockets`. */
  firstSocket: u32,
  /** How many of `inboxes` exist. */
  workers: u16,
  flags: u16,
});

/** The key of `upper_addresses`: an address of a served VLAN device or bridge that lies on top of that interface. */
export const UpperAddress = struct("upper_address", { interfaceIndex: u32, address });

export const hookConstants = defines({
  MAX_HOOKS,
  MAX_UPPER_ADDRESSES,
  MAX_OWN_MACS,
  LARGEST_INBOX_RECORD,
  ...HookFlag,
});
