import { addressOf, check, close, ioctl, SOCK_CLOEXEC, socket } from "./libc.js";
import { AF_INET, SOCK_DGRAM } from "./socket.js";

const SIOCETHTOOL = 0x8946;
const COMMAND = { driver: 0x03, channels: 0x3c, flags: 0x25, gro: 0x2b, setGro: 0x2c } as const;
const FLAG = { rxVlan: 1 << 8, lro: 1 << 15 } as const;
/** The longest reply that we ask for, struct ethtool_drvinfo, has 196 bytes. */
const REPLY_BYTES = 256;

/** Undefined where the driver does not answer. */
function ask(name: string, command: number, value = 0): Buffer | undefined {
  const reply = Buffer.alloc(REPLY_BYTES);
  reply.writeUInt32LE(command);
  reply.writeUInt32LE(value, 4);
  const ifreq = Buffer.alloc(40);
  ifreq.write(name, 0, 15);
  ifreq.writeBigUInt64LE(addressOf(reply), 16);
  const fd = check("socket", socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const result = ioctl(fd, SIOCETHTOOL, ifreq);
  close(fd);
  return result < 0 ? undefined : reply;
}

export function driverName(name: string): string | undefined {
  return ask(name, COMMAND.driver)?.toString("latin1", 4, 36).split("\0")[0];
}

export interface Channels {
  readonly rx: number;
  readonly tx: number;
  readonly combined: number;
}

export function channels(name: string): Channels | undefined {
  const reply = ask(name, COMMAND.channels);
  return reply && { rx: reply.readUInt32LE(20), tx: reply.readUInt32LE(24), combined: reply.readUInt32LE(32) };
}

export function receiveQueueCount(name: string): number {
  const counts = channels(name);
  return Math.max(1, counts ? counts.rx + counts.combined : 1);
}

export interface Offloads {
  readonly gro: boolean;
  readonly lro: boolean;
  /** The NIC takes VLAN tags off before XDP sees the frame. */
  readonly rxVlan: boolean;
}

export function offloads(name: string): Offloads {
  const flags = ask(name, COMMAND.flags)?.readUInt32LE(4) ?? 0;
  const gro = ask(name, COMMAND.gro)?.readUInt32LE(4) ?? 0;
  return { gro: gro !== 0, lro: (flags & FLAG.lro) !== 0, rxVlan: (flags & FLAG.rxVlan) !== 0 };
}

/** As `ethtool -K NAME gro on`. */
export function enableGro(name: string): void {
  if (!ask(name, COMMAND.setGro, 1)) throw new Error(`GRO could not be turned on for ${name}.`);
}
