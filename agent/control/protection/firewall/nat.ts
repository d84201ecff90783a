import { SystemError } from "../../../linux/libc.js";
import { readBaseChains } from "../../../linux/nftables.js";

// Any NAT chain, even an empty one, brings a hook that compares a packet's socket with its ports. The request that the
// TC program attaches has no ports yet, so the hook takes it away, and the kernel resets the client.

/** Of nftables. Undefined where the rules cannot be read. */
export function hasNatChains(): boolean | undefined {
  try {
    return readBaseChains().some(({ nat }) => nat);
  } catch (error) {
    if (error instanceof SystemError) return undefined;
    throw error;
  }
}
