import { Ledger, ListenerLoad, loadIndex } from "../abi/ledger.js";
import {
  Call,
  Egress,
  EgressState,
  HeldAck,
  Holding,
  Probe,
  Proof,
  Use,
  WATCHES_PER_LISTENER,
  Watch,
  WatchStage,
} from "../abi/protection.js";
import { FlowKey } from "../abi/verdict.js";
import { now } from "../base/clock.js";
import type { InboundFlow } from "../linux/conntrack.js";
import { readRingBuffer } from "../linux/libbpf-map.js";
import { hasErrorCode } from "../linux/libc.js";
import { decodeSender, type Sender } from "../routing/senders.js";
import type { Front } from "./front.js";

const MACS_BYTES = 12;

/** A flow, and the device that XDP sees it on: a socket may be bound to one. */
export interface SeenFlow extends InboundFlow {
  readonly interfaceIndex: number;
}

/** What XDP would find for a flow. All but the first three are of the listening socket that it leads to. */
export interface Sighting {
  readonly connected: boolean;
  /** Linux's number for the state of the flow's own socket, if it is connected. */
  readonly state: number;
  /** XDP remembers a connection of the flow's. It does so only where the host tracks them. */
  readonly used: boolean;
  /** 0 if there is none. */
  readonly socket: bigint;
  readonly acceptQueueFull: boolean;
  readonly needsLinuxCookie: boolean;
  readonly savesSyn: boolean;
  readonly groupSize: number;
  readonly halfOpen: number;
  readonly pending: number;
  readonly primedSecondsAgo: number;
  readonly sender: Sender;
}

/** The ACK that ends a stateless handshake, and the way back to its client, as in HeldAck. */
export interface LastAck {
  readonly sequence: number;
  readonly acknowledgment: number;
  readonly timestamps: { readonly value: number; readonly echo: number } | undefined;
  readonly outlet: number;
  readonly macs: Uint8Array;
}

export interface WatchedHandshake {
  readonly flow: SeenFlow;
  /** Unless it is a trial. */
  readonly lastAck: LastAck;
  readonly stage: "offered" | "acknowledged" | "connected";
  /** When it reached that stage, by `now`. */
  readonly since: number;
  readonly trial: boolean;
  readonly proof: (typeof Proof.names)[number];
  /** Gives its place to another handshake. */
  release(): void;
}

export function readFlow(bytes: Buffer, at: number, interfaceIndex: number): SeenFlow {
  const address = (field: number): Uint8Array => Uint8Array.from(bytes.subarray(at + field, at + field + 16));
  return {
    remote: address(FlowKey.at.remoteAddress),
    local: address(FlowKey.at.localAddress),
    remotePort: bytes.readUInt16BE(at + FlowKey.at.remotePort),
    localPort: bytes.readUInt16BE(at + FlowKey.at.localPort),
    interfaceIndex,
  };
}

export function readLastAck(held: Buffer): LastAck {
  const { at } = HeldAck;
  const timestamps = { value: held.readInt32LE(at.timestamp), echo: held.readInt32LE(at.timestampEcho) };
  return {
    sequence: held.readInt32LE(at.sequence),
    acknowledgment: held.readInt32LE(at.acknowledgment),
    timestamps: held.readUInt16LE(at.hasTimestamps) ? timestamps : undefined,
    outlet: held.readUInt32LE(at.outlet),
    macs: Uint8Array.from(held.subarray(at.macs, at.macs + MACS_BYTES)),
  };
}

export function flowKeyOf(flow: InboundFlow): Buffer {
  const key = Buffer.alloc(FlowKey.size);
  key.set(flow.remote, FlowKey.at.remoteAddress);
  key.set(flow.local, FlowKey.at.localAddress);
  key.writeUInt16BE(flow.remotePort, FlowKey.at.remotePort);
  key.writeUInt16BE(flow.localPort, FlowKey.at.localPort);
  return key;
}

function probeFor(flow: InboundFlow): Buffer {
  const frame = Buffer.alloc(Probe.size);
  frame.set(flowKeyOf(flow), Probe.at.flow);
  return frame;
}

/** The kernel's sockets as XDP sees them, and the handshakes that it has sampled. */
export class KernelView {
  /** Probes then find that every socket needs Linux's cookie, before XDP does. */
  foreseesLinuxCookies = false;

  private readonly ledgerBytes: Buffer;

  constructor(readonly front: Front) {
    this.ledgerBytes = Buffer.from(front.ledger.buffer);
  }

  /** With `prime`, the kernel first makes a SYN cookie on the socket, if its sysctl lets it. */
  probe(flow: SeenFlow, prime = false): Sighting {
    const { at } = Probe;
    const frame = probeFor(flow);
    frame[at.prime] = Number(prime);
    frame[at.needsLinuxCookie] = Number(this.foreseesLinuxCookies);
    this.front.probe.runOn(flow.interfaceIndex, frame);
    return {
      connected: frame[at.holding] === Holding.code.connection || frame[at.holding] === Holding.code.time_wait,
      state: frame[at.state],
      used: frame[at.used] !== 0,
      socket: frame.readBigUInt64LE(at.socket),
      acceptQueueFull: frame[at.acceptQueueFull] !== 0,
      needsLinuxCookie: frame[at.needsLinuxCookie] !== 0,
      savesSyn: frame[at.savesSyn] !== 0,
      groupSize: frame.readUInt32LE(at.groupSize),
      halfOpen: frame.readUInt32LE(at.halfOpen),
      pending: frame.readUInt32LE(at.pending),
      primedSecondsAgo: frame.readUInt32LE(at.primedAge) / this.front.ledger[Ledger.at.ticksPerSecond >> 2],
      sender: decodeSender(frame.subarray(at.sender)),
    };
  }

  /** For a flow that was noted earlier. Undefined if its device has gone since. */
  probeLater(flow: SeenFlow): Sighting | undefined {
    try {
      return this.probe(flow);
    } catch (error) {
      if (hasErrorCode(error, "ENODEV")) return undefined;
      throw error;
    }
  }

  /** In bpf/kernel/used_flows.h. */
  changeUse(flow: InboundFlow, change: (typeof Use.names)[number]): void {
    const frame = probeFor(flow);
    frame[Probe.at.use] = Use.code[change];
    this.front.probe.runOn(0, frame);
  }

  watches(slot: number): WatchedHandshake[] {
    const { ledger } = this.front;
    const found: WatchedHandshake[] = [];
    for (let index = 0; index < WATCHES_PER_LISTENER; index++) {
      const start = Ledger.at.watches + (slot * WATCHES_PER_LISTENER + index) * Watch.size;
      const stageWord = (start + Watch.at.stage) >> 2;
      const stage = WatchStage.names[Atomics.load(ledger, stageWord)];
      if (stage === "free" || stage === "claimed") continue;
      const bytes = this.ledgerBytes.subarray(start, start + Watch.size);
      found.push({
        flow: readFlow(bytes, Watch.at.flow, bytes.readUInt32LE(Watch.at.interfaceIndex)),
        lastAck: readLastAck(bytes.subarray(Watch.at.lastAck)),
        stage,
        since: now() - ((now() - bytes.readUInt32LE(Watch.at.since)) | 0),
        trial: bytes.readUInt16LE(Watch.at.trial) !== 0,
        proof: Proof.names[bytes.readUInt16LE(Watch.at.proof)],
        release: () => void Atomics.store(ledger, stageWord, WatchStage.code.free),
      });
    }
    return found;
  }

  /** `unprimed` is the flow whose socket would not take Linux's cookie, if that is why XDP calls. */
  onCall(listener: (unprimed: SeenFlow | undefined) => void): { close(): void } {
    return readRingBuffer(this.front.map("calls"), (record) => {
      const bytes = Buffer.from(record);
      const flow = readFlow(bytes, Call.at.flow, bytes.readUInt32LE(Call.at.interfaceIndex));
      listener(bytes[Call.at.wantsPriming] ? flow : undefined);
    });
  }

  read(slot: number, field: keyof typeof ListenerLoad.at): number {
    return Atomics.load(this.front.ledger, loadIndex(slot, ListenerLoad.at[field]));
  }

  write(slot: number, field: keyof typeof ListenerLoad.at, value: number): void {
    Atomics.store(this.front.ledger, loadIndex(slot, ListenerLoad.at[field]), value);
  }

  get egressState(): (typeof EgressState.names)[number] {
    return EgressState.names[Atomics.load(this.front.ledger, (Ledger.at.egress + Egress.at.state) >> 2)];
  }

  resetEgress(state: (typeof EgressState.names)[number], since: number): void {
    const fields = { since, courierSpells: 0, lastSpell: 0, state: EgressState.code[state] };
    for (const [name, value] of Object.entries(fields)) {
      Atomics.store(this.front.ledger, (Ledger.at.egress + Egress.at[name as keyof typeof fields]) >> 2, value);
    }
  }

  describeHost(
    facts: Partial<
      Record<"ticksPerSecond" | "largestReceiveBuffer" | "hostLosesRequests" | "closedFlowMs" | "learnedMtus", number>
    >,
  ): void {
    for (const [name, value] of Object.entries(facts))
      this.front.ledger[Ledger.at[name as keyof typeof facts] >> 2] = value;
  }
}
