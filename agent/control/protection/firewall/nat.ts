import { existsSync, readFileSync } from "node:fs";
import { SystemError } from "../../../linux/libc.js";
import { Ruleset } from "../../../linux/nftables.js";
import { codeOf } from "../../os-error.js";

// Any NAT chain, even an empty one, brings a hook that compares a packet's socket with its ports. The request that the
// TC program attaches has no ports yet, so the hook takes it away, and the kernel resets the client.

/** Undefined where the rules cannot be read. */
export function hasNatChains(): boolean | undefined {
  try {
    return new Ruleset().hasNat;
  } catch (error) {
    if (error instanceof SystemError) return undefined;
    throw error;
  }
}

export function hasLegacyNat(): boolean {
  return ["ip", "ip6"].some((family) => {
    try {
      return /^nat$/m.test(readFileSync(`/proc/thread-self/net/${family}_tables_names`, "latin1"));
    } catch (error) {
      // Only root may read the list. The module is loaded when any namespace first uses the table.
      return codeOf(error) === "EACCES" && existsSync(`/sys/module/${family}table_nat`);
    }
  });
}
