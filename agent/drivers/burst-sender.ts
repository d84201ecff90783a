import { constants } from "node:os";
import { ROUTED_BY_HOST } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import { BurstSocket } from "../linux/burst-socket.js";
import { SystemError } from "../linux/libc.js";
import type { BurstShape, BurstSink } from "../tcp/host.js";
import { ETHERNET_HEADER, type LinkHeader } from "../wire/link.js";
import { type Memory, memoryOf } from "../wire/memory.js";

/** Then the loop gets a turn, so that bulk cannot keep requests waiting. */
const BURSTS_A_TURN = 32;
/** After a refusal, frames go by AF_XDP for a while. A full queue soon empties, but a filter on the way out stays. */
const REST_MS = { first: 10, longest: 60_000 };

/** Sends the engine's bursts by a packet socket, so through the host's queueing discipline and past tcpdump. */
export class BurstSender implements BurstSink {
  readonly memory: Memory;
  /** Bursts that the kernel would not take. Their bytes went the other way. */
  refused = 0;
  private usable = true;
  private restMs = REST_MS.first;
  private restsUntil = 0;
  private sentThisTurn = 0;
  private backedUp = false;

  private constructor(
    private readonly socket: BurstSocket,
    private readonly owner: {
      /** Sends the ordinary frames that were built earlier, which a burst must not overtake. */
      flush(): void;
      sent(memory: Memory, offset: number, length: number): void;
    },
  ) {
    this.memory = memoryOf(socket.bytes);
  }

  /** Undefined in a sandbox that has no packet sockets. The engine then sends segment by segment. */
  static open(owner: BurstSender["owner"]): BurstSender | undefined {
    try {
      return new BurstSender(new BurstSocket(), owner);
    } catch (error) {
      if (error instanceof SystemError) return undefined;
      throw error;
    }
  }

  /** Not every NIC finds the headers behind a VLAN tag that is in the frame. */
  takes(link: LinkHeader): boolean {
    return this.usable && link.length === ETHERNET_HEADER && link.interfaceIndex !== ROUTED_BY_HOST;
  }

  reserve(): number {
    return this.sentThisTurn < BURSTS_A_TURN ? BurstSocket.FRAME_AT : -1;
  }

  commit(interfaceIndex: number, length: number, shape: BurstShape): boolean {
    this.owner.flush();
    const error = this.socket.send(interfaceIndex, length, shape);
    this.backedUp = error === constants.errno.EAGAIN;
    if (error !== 0) {
      if (!this.backedUp) this.rest();
      return false;
    }
    this.sentThisTurn++;
    this.restMs = REST_MS.first;
    this.owner.sent(this.memory, BurstSocket.FRAME_AT, length);
    return true;
  }

  /** Returns false if the link is backed up. */
  endTurn(): boolean {
    const { backedUp } = this;
    this.backedUp = false;
    this.sentThisTurn = 0;
    this.usable ||= now() >= this.restsUntil;
    return !backedUp;
  }

  close(): void {
    this.socket.close();
  }

  private rest(): void {
    this.refused++;
    this.usable = false;
    this.restsUntil = now() + this.restMs;
    this.restMs = Math.min(2 * this.restMs, REST_MS.longest);
  }
}
