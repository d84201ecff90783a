// The classic pcap format, little-endian, with microsecond timestamps (draft-ietf-opsawg-pcap).

const MAGIC = 0xa1b2c3d4;
const VERSION_2_4 = 0x0004_0002;
/** As tcpdump's. A burst is longer than any IP packet by its link header. */
const SNAP_LENGTH = 262_144;
const LINKTYPE_ETHERNET = 1;

const words = (...values: number[]): Buffer => Buffer.from(Uint32Array.from(values).buffer);

export function pcapHeader(): Buffer {
  return words(MAGIC, VERSION_2_4, 0, 0, SNAP_LENGTH, LINKTYPE_ETHERNET);
}

export function pcapRecord(unixMs: number, wireLength: number, captured: Uint8Array): Buffer {
  const microseconds = Math.round(unixMs * 1000);
  return Buffer.concat([
    words(Math.floor(microseconds / 1e6), microseconds % 1e6, captured.length, wireLength),
    captured,
  ]);
}
