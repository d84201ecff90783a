import { ADDRESS_BYTES, formatAddress, formatEndpoint } from "./address.js";
import { sumWord } from "./checksum.js";
import { memoryOf } from "./memory.js";

const MAPPED_WORD = 0xffff;
export const PROTOCOL_TCP = 6;

/** A connection's addresses and ports, as big-endian words that compare and hash without a loop or an array. */
export class Endpoints {
  ipv4 = true;
  /** The remote port, then the local one. */
  ports = 0;
  remote0 = 0;
  remote1 = 0;
  remote2 = 0;
  remote3 = 0;
  local0 = 0;
  local1 = 0;
  local2 = 0;
  local3 = 0;

  get remotePort(): number {
    return this.ports >>> 16;
  }

  get localPort(): number {
    return this.ports & 0xffff;
  }

  get remoteAddress(): string {
    return formatWords(this.remote0, this.remote1, this.remote2, this.remote3);
  }

  get localAddress(): string {
    return formatWords(this.local0, this.local1, this.local2, this.local3);
  }

  get remote(): string {
    return formatEndpoint(this.remoteAddress, this.remotePort);
  }

  get local(): string {
    return formatEndpoint(this.localAddress, this.localPort);
  }

  readIpv4(view: DataView, remoteAt: number, localAt: number): void {
    this.ipv4 = true;
    this.remote0 = this.remote1 = this.local0 = this.local1 = 0;
    this.remote2 = this.local2 = MAPPED_WORD;
    this.remote3 = view.getInt32(remoteAt);
    this.local3 = view.getInt32(localAt);
  }

  /** Reads two addresses of 16 bytes. If either is IPv4-mapped, `ipv4` is set. */
  readAddresses(view: DataView, remoteAt: number, localAt: number): void {
    this.remote0 = view.getInt32(remoteAt);
    this.remote1 = view.getInt32(remoteAt + 4);
    this.remote2 = view.getInt32(remoteAt + 8);
    this.remote3 = view.getInt32(remoteAt + 12);
    this.local0 = view.getInt32(localAt);
    this.local1 = view.getInt32(localAt + 4);
    this.local2 = view.getInt32(localAt + 8);
    this.local3 = view.getInt32(localAt + 12);
    this.ipv4 = isMapped(this.remote0, this.remote1, this.remote2) || isMapped(this.local0, this.local1, this.local2);
  }

  writeAddresses(view: DataView, remoteAt: number, localAt: number): void {
    writeWords(view, remoteAt, this.remote0, this.remote1, this.remote2, this.remote3);
    writeWords(view, localAt, this.local0, this.local1, this.local2, this.local3);
  }

  copyFrom(other: Endpoints): void {
    this.ipv4 = other.ipv4;
    this.ports = other.ports;
    this.remote0 = other.remote0;
    this.remote1 = other.remote1;
    this.remote2 = other.remote2;
    this.remote3 = other.remote3;
    this.local0 = other.local0;
    this.local1 = other.local1;
    this.local2 = other.local2;
    this.local3 = other.local3;
  }

  equals(other: Endpoints): boolean {
    const remote =
      (this.remote0 ^ other.remote0) |
      (this.remote1 ^ other.remote1) |
      (this.remote2 ^ other.remote2) |
      (this.remote3 ^ other.remote3);
    const local =
      (this.local0 ^ other.local0) |
      (this.local1 ^ other.local1) |
      (this.local2 ^ other.local2) |
      (this.local3 ^ other.local3);
    return (remote | local | (this.ports ^ other.ports)) === 0;
  }

  /** The unfolded sum of the pseudo-header (RFC 9293 section 3.1). */
  pseudoHeaderSum(protocol: number, length: number): number {
    const sum = protocol + length + sumWord(this.remote3) + sumWord(this.local3);
    if (this.ipv4) return sum;
    const remote = sumWord(this.remote0) + sumWord(this.remote1) + sumWord(this.remote2);
    return sum + remote + sumWord(this.local0) + sumWord(this.local1) + sumWord(this.local2);
  }
}

export function endpointsOf(remote: Uint8Array, remotePort: number, local: Uint8Array, localPort: number): Endpoints {
  const endpoints = new Endpoints();
  endpoints.readAddresses(memoryOf(Uint8Array.of(...remote, ...local)).view, 0, ADDRESS_BYTES);
  endpoints.ports = (remotePort << 16) | localPort;
  return endpoints;
}

function isMapped(first: number, second: number, third: number): boolean {
  return (first | second) === 0 && third === MAPPED_WORD;
}

function writeWords(view: DataView, at: number, first: number, second: number, third: number, fourth: number): void {
  view.setInt32(at, first);
  view.setInt32(at + 4, second);
  view.setInt32(at + 8, third);
  view.setInt32(at + 12, fourth);
}

const scratch = memoryOf(new Uint8Array(ADDRESS_BYTES));

function formatWords(first: number, second: number, third: number, fourth: number): string {
  writeWords(scratch.view, 0, first, second, third, fourth);
  return formatAddress(scratch.bytes);
}
