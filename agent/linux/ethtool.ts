import { readdirSync, readFileSync } from "node:fs";
import { addressOf, check, close, ioctl, SOCK_CLOEXEC, socket } from "./libc.js";
import { AF_INET, SOCK_DGRAM } from "./socket.js";

const SIOCETHTOOL = 0x8946;
const COMMAND = {
  driver: 0x03,
  rings: 0x10,
  strings: 0x1b,
  privateFlags: 0x27,
  setGro: 0x2c,
  receiveRings: 0x2d,
  features: 0x3a,
  channels: 0x3c,
} as const;
const STRING_SET = { privateFlags: 2, features: 4 } as const;
const STRING_BYTES = 32;
/** The kernel has 64 features, and a driver at most 32 private flags. It writes them all, whatever room we name. */
const MOST_STRINGS = 256;
const REPLY_BYTES = 12 + MOST_STRINGS * STRING_BYTES;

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

const textAt = (reply: Buffer, at: number): string => reply.toString("latin1", at, at + STRING_BYTES).split("\0")[0];

function strings(name: string, set: number): string[] {
  const reply = ask(name, COMMAND.strings, set);
  if (!reply) return [];
  return Array.from({ length: reply.readUInt32LE(8) }, (_, index) => textAt(reply, 12 + index * STRING_BYTES));
}

export function driverName(name: string): string | undefined {
  const reply = ask(name, COMMAND.driver);
  return reply && textAt(reply, 4);
}

export interface Channels {
  readonly rx: number;
  readonly tx: number;
  readonly combined: number;
  /** The most transmit queues that the device can have. */
  readonly most: number;
}

export function channels(name: string): Channels | undefined {
  const reply = ask(name, COMMAND.channels);
  if (!reply) return undefined;
  const [mostTx, mostCombined, rx, tx, combined] = [8, 16, 20, 24, 32].map((at) => reply.readUInt32LE(at));
  return { rx, tx, combined, most: Math.max(mostTx, mostCombined) };
}

/** Undefined if /sys is not there, or shows another namespace's device of that name. */
function queuesInSysfs(name: string, index: number): number | undefined {
  try {
    if (Number(readFileSync(`/sys/class/net/${name}/ifindex`, "utf8")) !== index) return undefined;
    return readdirSync(`/sys/class/net/${name}/queues`).filter((queue) => queue.startsWith("rx-")).length;
  } catch {
    return undefined;
  }
}

/** Not every driver reports its channels. */
export function receiveQueueCount({ name, index }: { name: string; index: number }): number {
  const counts = channels(name);
  const reported = counts && counts.rx + counts.combined;
  return reported || queuesInSysfs(name, index) || ask(name, COMMAND.receiveRings)?.readUInt32LE(8) || 1;
}

/** How many buffers each receive queue holds. */
export function receiveRingSize(name: string): number | undefined {
  return ask(name, COMMAND.rings)?.readUInt32LE(20) || undefined;
}

/** The features and private flags that are on, by the kernel's names. "fixed" ones cannot be turned off. */
export type Features = Readonly<Partial<Record<string, "on" | "fixed">>>;

export function activeFeatures(name: string): Features {
  const active: Record<string, "on" | "fixed"> = {};
  const blocks = ask(name, COMMAND.features, MOST_STRINGS / 32);
  for (const [bit, feature] of strings(name, STRING_SET.features).entries()) {
    // Each block has 32 features in four words: changeable, requested, active and never changed.
    const isSet = (word: number) => ((blocks?.readUInt32LE(8 + (bit >> 5) * 16 + word * 4) ?? 0) >>> (bit & 31)) & 1;
    if (isSet(2)) active[feature] = isSet(0) ? "on" : "fixed";
  }
  const flags = ask(name, COMMAND.privateFlags)?.readUInt32LE(4) ?? 0;
  for (const [bit, flag] of strings(name, STRING_SET.privateFlags).entries())
    if ((flags >>> bit) & 1) active[flag] = "on";
  return active;
}

/** As `ethtool -K NAME gro on`. */
export function enableGro(name: string): void {
  if (!ask(name, COMMAND.setGro, 1)) throw new Error(`GRO could not be turned on for ${name}.`);
}
