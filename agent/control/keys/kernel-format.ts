// The format of net.ipv4.tcp_fastopen_key: four hex words joined by dashes, each word little-endian.

export const KEY_BYTES = 16;
const WORD_OFFSETS = [0, 4, 8, 12];

export function parseKernelKey(text: string): Uint8Array | undefined {
  const words = text.split("-").map((word) => word.trim());
  if (words.length !== WORD_OFFSETS.length || !words.every((word) => /^[\da-f]{8}$/i.test(word))) return undefined;
  return Uint8Array.from(Buffer.from(words.join(""), "hex").swap32());
}

export function formatKernelKey(key: Uint8Array): string {
  const swapped = Buffer.from(key).swap32();
  return WORD_OFFSETS.map((offset) => swapped.toString("hex", offset, offset + 4)).join("-");
}
