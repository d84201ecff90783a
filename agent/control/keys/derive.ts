import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { KEY_BYTES } from "./kernel-format.js";

export function epochAt(unixMs: number, periodMs: number): number {
  return Math.floor(unixMs / periodMs);
}

export function deriveKey(secret: Uint8Array, epoch: number): Uint8Array {
  const epochBytes = Buffer.alloc(8);
  epochBytes.writeBigInt64BE(BigInt(epoch));
  return hkdf(sha256, secret, undefined, Buffer.concat([Buffer.from("tfoctl tfo v1"), epochBytes]), KEY_BYTES);
}

/** Lets operators compare keys and secrets between hosts without seeing them. */
export function fingerprint(material: Uint8Array): string {
  const digest = sha256(Buffer.concat([Buffer.from("tfoctl fingerprint v1"), material]));
  return Buffer.from(digest).toString("hex", 0, 6);
}
