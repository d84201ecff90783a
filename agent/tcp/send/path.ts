import type { MtuSearch } from "./path-mtu.js";

/** The sizes that a connection's segments may have. */
export class Path {
  /** What the peer announced. */
  peerMss = 0;
  /** The lesser of that and what the MTU allows. Options come out of it (RFC 6691). */
  mss = 0;
  /** SMSS: the data in a full segment with the usual options. */
  segmentSize = 0;
  mtu: number;
  /** Only while the MTU is below the link's. */
  search: MtuSearch | undefined = undefined;

  constructor(public linkMtu: number) {
    this.mtu = linkMtu;
  }
}
