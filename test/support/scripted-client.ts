import { type Family, forgedAddress } from "../../cli/lab/addresses.js";
import type { Network } from "../../cli/lab/network.js";
import { waitFor } from "../../cli/lab/wait.js";
import {
  ETHER_TYPE,
  option,
  PROTOCOL,
  parseIp,
  parseTcp,
  type Segment,
  type SegmentSpec,
  tcpFrame,
} from "../kit/index.js";
import { Tap } from "./tap.js";

const INITIAL_SEQUENCE = 1000;

/** Sequence numbers count from each side's SYN, as tcpdump shows them. */
export type Script = Partial<SegmentSpec> & { flags: string };

/** Clients that send exactly what a test says. They use the forged range, so no kernel answers for them. */
export class ScriptedClients {
  readonly tap: Tap;
  readonly #byPort = new Map<number, ScriptedClient>();

  constructor(readonly network: Network) {
    this.tap = new Tap(network.neighbour);
  }

  /** A client with a source address and port of its own, unless `src` is given. */
  create(family: Family, dport: number, src?: string): ScriptedClient {
    const sport = 2000 + this.#byPort.size;
    const flow = { src: src ?? forgedAddress(family, sport), dst: this.network.server.address(family), sport, dport };
    const client = new ScriptedClient(this, flow);
    this.#byPort.set(sport, client);
    return client;
  }

  /** Hands each segment that has arrived to its client. */
  poll(): void {
    for (const frame of this.tap.drain()) {
      if (frame.readUInt16BE(12) === ETHER_TYPE.arp || parseIp(frame).protocol !== PROTOCOL.tcp) continue;
      const segment = parseTcp(frame);
      const client = this.#byPort.get(segment.dport);
      // An earlier test's server may still be sending to the same port.
      if (client?.flow.dport === segment.sport) client.receive(segment);
    }
  }
}

export class ScriptedClient {
  readonly #received: Segment[] = [];
  #read = 0;
  #serverInitial = 0;
  #timestampEcho?: number;
  #clock = 100;

  constructor(
    private readonly clients: ScriptedClients,
    readonly flow: { src: string; dst: string; sport: number; dport: number },
  ) {}

  /** Everything from the server so far. */
  get segments(): readonly Segment[] {
    this.clients.poll();
    return this.#received;
  }

  /** The server's stream so far, up to the first gap. */
  get text(): string {
    const extend = (text: string, { seq, text: more, flags }: Segment): string => {
      const offset = flags.includes("S") ? 0 : seq - 1;
      return offset <= text.length ? text + more.slice(text.length - offset) : text;
    };
    return this.segments.reduce(extend, "");
  }

  receive(segment: Segment): void {
    if (segment.checksum === "wrong" || segment.ipChecksum === "wrong") throw new Error("A checksum was wrong.");
    if (segment.flags.includes("S")) this.#serverInitial = segment.seq;
    this.#timestampEcho = segment.timestamps?.value ?? this.#timestampEcho;
    const seq = (segment.seq - this.#serverInitial) >>> 0;
    const sack = segment.sack?.map(([start, end]): [number, number] => [
      start - INITIAL_SEQUENCE,
      end - INITIAL_SEQUENCE,
    ]);
    this.#received.push({ ...segment, seq, ack: (segment.ack - INITIAL_SEQUENCE) >>> 0, sack });
  }

  /** Once the server uses timestamps, they are added to every segment but a SYN. */
  send({ seq = 0, ack = 0, ...script }: Script): void {
    const { neighbour, server } = this.clients.network;
    const stamped = this.#timestampEcho !== undefined && !script.flags.includes("S");
    this.clients.tap.send(
      tcpFrame({
        ...this.flow,
        srcMac: neighbour.mac,
        dstMac: server.port.mac,
        seq: INITIAL_SEQUENCE + seq,
        ack: script.flags.includes("A") ? (this.#serverInitial + ack) >>> 0 : 0,
        options: stamped ? [option.nop(2), option.timestamps(this.#clock++, this.#timestampEcho)] : [],
        ...script,
      }),
    );
  }

  /** The next segment that fits; those before it are skipped. */
  next(what: string, fits: (segment: Segment) => unknown = () => true): Promise<Segment> {
    return waitFor(what, () => {
      const found = this.segments.slice(this.#read).find(fits);
      if (found) this.#read = this.#received.indexOf(found) + 1;
      return found;
    });
  }

  /** Sends a SYN and returns the SYN-ACK. */
  open(script: Partial<Script> = {}): Promise<Segment> {
    this.send({ flags: "S", ...script });
    return this.next("the SYN-ACK", ({ flags }) => flags.startsWith("SA"));
  }

  /** Waits until the server has sent this many bytes, and returns its stream. */
  read(bytes: number): Promise<string> {
    return waitFor(`${bytes} bytes from the server`, () => this.text.length >= bytes && this.text);
  }
}
