import { randomInt } from "node:crypto";
import { Answer, Challenge, MAX_CHALLENGES } from "../../abi/protection.js";
import { now } from "../../base/clock.js";
import type { Detour } from "../../drivers/detour.js";
import { ACK } from "../../wire/segment.js";
import { flowKeyOf, type KernelView, type WatchedHandshake } from "../../xdp/kernel-view.js";
import { frameFor, headerFor } from "./client-frames.js";

/** Within the window that a firewall at the client's end allows. */
const SECRETS = 1 << 15;
const PATIENCE_MS = 2000;

interface Open {
  readonly slot: number;
  readonly key: Buffer;
  readonly sentAt: number;
  onProof(): void;
}

/**
 * Asks the client of a failed handshake to prove that it is real, and still waits. It gets a byte from a secret place
 * before the start of the stream, which it discards, and reports as a duplicate (RFC 2883 section 4).
 */
export class Challenges {
  private open: Open[] = [];

  constructor(
    private readonly view: KernelView,
    private readonly sender: Detour,
  ) {}

  send(slot: number, { flow, lastAck }: Pick<WatchedHandshake, "flow" | "lastAck">, onProof: () => void): void {
    const key = flowKeyOf(flow);
    if (this.open.length === MAX_CHALLENGES || this.open.some((each) => each.key.equals(key))) return;
    const sequence = (lastAck.acknowledgment - 2 - randomInt(SECRETS)) | 0;
    const value = Buffer.alloc(Challenge.size);
    value.writeInt32LE(sequence, Challenge.at.sequence);
    this.view.front.map("challenges").set(key, value);
    this.open.push({ slot, key, sentAt: now(), onProof });
    this.publish(slot);
    this.sender.send(lastAck.outlet, frameFor(flow, lastAck, headerFor(lastAck, sequence, ACK), { zeros: 1 }));
  }

  /** Calls back for those of a listener's that have been answered. Says whether there was one, and whether more may be. */
  hear(slot: number): { heard: boolean; open: boolean } {
    const [map, value] = [this.view.front.map("challenges"), Buffer.alloc(Challenge.size)];
    let heard = false;
    this.open = this.open.filter(({ slot: own, key, sentAt, onProof }) => {
      const isDue = now() - sentAt >= PATIENCE_MS;
      if (own !== slot && !isDue) return true;
      const answer = map.get(key, value) && Answer.names[value.readUInt32LE(Challenge.at.answer)];
      if (answer === "none" && !isDue) return true;
      map.delete(key);
      if (answer === "right") onProof();
      heard ||= answer === "right";
      return false;
    });
    return { heard, open: this.publish(slot) > 0 };
  }

  private publish(slot: number): number {
    const count = this.open.filter((each) => each.slot === slot).length;
    this.view.write(slot, "challenges", count);
    return count;
  }
}
