import * as abi from "../abi/routing.js";
import { now } from "../base/clock.js";
import type { RouteEntry, Rule } from "../linux/route.js";

const MOST_REMEMBERED = 1024;
const REMEMBERED_MS = 600_000;
const ALL_BITS = 0xffff_ffff;

/** What a listening socket adds to the lookup of a route, in one IP version. 0 stands for no mark, device or TOS. */
export interface Sender {
  readonly mark: number;
  readonly user: number;
  readonly device: number;
  readonly tos: number;
  readonly ipv6: boolean;
}

/** The bits of each field that some rule or route of one IP version looks at. A device always counts. */
export type Significant = Pick<Sender, "mark" | "user" | "tos">;

export const idOf = ({ mark, user, device, tos, ipv6 }: Sender): string => [mark, user, device, tos, ipv6].join();

/** `routes` is undefined if there are too many to read. */
export function significantBits(rules: readonly Rule[], routes: readonly RouteEntry[] | undefined): Significant {
  return {
    mark: rules.reduce((bits, { markBits }) => bits | markBits, 0) >>> 0,
    user: rules.some(({ user }) => user !== undefined) ? ALL_BITS : 0,
    tos: !routes || [...rules, ...routes].some(({ byTos }) => byTos) ? 0xff : 0,
  };
}

/** The part of a sender that decides its routes, or undefined if it has the plain ones. As in bpf/routing/senders.h. */
export function essenceOf(sender: Sender, bits: Significant): Sender | undefined {
  const [mark, user, tos] = [sender.mark & bits.mark, sender.user & bits.user, sender.tos & bits.tos];
  return mark || tos || sender.device || bits.user ? { ...sender, mark: mark >>> 0, user: user >>> 0, tos } : undefined;
}

export function decodeSender(bytes: Buffer): Sender {
  const { at } = abi.Sender;
  return {
    mark: bytes.readUInt32LE(at.mark),
    user: bytes.readUInt32LE(at.user),
    device: bytes.readUInt32LE(at.device),
    tos: bytes.readUInt16LE(at.tos),
    ipv6: bytes.readUInt16LE(at.ipv6) !== 0,
  };
}

export function encodeSender(into: Buffer, sender: Significant & Partial<Sender>): void {
  const { at } = abi.Sender;
  into.writeUInt32LE(sender.mark, at.mark);
  into.writeUInt32LE(sender.user, at.user);
  into.writeUInt32LE(sender.device ?? 0, at.device);
  into.writeUInt16LE(sender.tos, at.tos);
  into.writeUInt16LE(sender.ipv6 ? 1 : 0, at.ipv6);
}

/** Those that were seen lately. The plain ones are kept too, since a new rule can give one routes of its own. */
export class RecentSenders {
  private readonly seen = new Map<string, { sender: Sender; time: number }>();

  /** False if there is no room. */
  add(sender: Sender): boolean {
    const id = idOf(sender);
    if (this.seen.size >= MOST_REMEMBERED && !this.seen.has(id)) return false;
    this.seen.set(id, { sender, time: now() });
    return true;
  }

  list(): Sender[] {
    for (const [id, { time }] of this.seen) if (now() - time > REMEMBERED_MS) this.seen.delete(id);
    return [...this.seen.values()].map(({ sender }) => sender);
  }
}
