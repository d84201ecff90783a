import { FastOpenCache } from "../../../agent/tcp/fast-open/cookie-cache.js";
import type { EngineListener } from "../../../agent/tcp/host.js";
import type { ClientStream, ConnectRequest, StreamHandler } from "../../../agent/tcp/stream/stream.js";
import {
  describeSegment,
  mappedAddress,
  option,
  parseTcp,
  type Random,
  type Segment,
  tcpFrame,
  withVerdict,
} from "../../kit/index.js";
import { Front } from "../support/front.js";
import { LISTENER_DEFAULTS, Machine, type MachineOptions, OTHER_LISTENER } from "../support/machine.js";
import { Link, type LinkSettings } from "./link.js";

export interface NetworkSettings {
  family: 4 | 6;
  up: LinkSettings;
  down: LinkSettings;
  client?: MachineOptions;
  server?: MachineOptions;
  /** Kinds that a middlebox takes out of the client's SYNs, which makes it a peer without them. */
  stripped?: readonly number[];
}

function tryParse(frame: Buffer): Segment | undefined {
  try {
    return parseTcp(frame);
  } catch {
    return undefined;
  }
}

/** Two engines, the model of XDP before the server, and a path between them, in virtual time. */
export class Network {
  readonly client: Machine;
  readonly server: Machine;
  readonly front: Front;
  readonly up: Link;
  readonly down: Link;
  readonly cache = new FastOpenCache(() => this.now);
  now: number;
  /** Hears of each frame as it is sent. */
  trace: ((line: string) => void) | undefined;
  /** Latest first, so that the next is cheap to take. */
  private readonly agenda: { at: number; action: () => void }[] = [];
  private readonly inputs = new Map<Machine, Buffer[]>();

  constructor(
    private readonly settings: NetworkSettings,
    random: Random,
  ) {
    this.client = new Machine(settings.client);
    this.server = new Machine({ seed: 2, bursts: true, ...settings.server, now: this.client.now });
    this.now = this.client.now;
    this.front = new Front(this.server);
    this.inputs.set(this.client, []).set(this.server, []);
    const later = (action: (frame: Buffer) => void) => (at, frame) => this.at(at, () => action(frame));
    const hand = (machine, kind) => later((frame) => this.inputs.get(machine).push(withVerdict({ kind }, frame)));
    this.up = new Link(
      settings.up,
      random,
      later((frame) => this.atFront(frame)),
      hand(this.client, "icmp"),
    );
    this.down = new Link(settings.down, random, hand(this.client, "segment"), hand(this.server, "icmp"));
  }

  listen(settings: Partial<EngineListener> & Pick<EngineListener, "accept">): void {
    this.front.tcpct = settings.tcpct;
    const listener = { ...LISTENER_DEFAULTS, ...settings };
    this.server.engine.setListeners([listener, { ...listener, ...OTHER_LISTENER }]);
  }

  connect(localPort: number, request: Partial<ConnectRequest>, handler: StreamHandler): ClientStream {
    const [local, remote] = this.settings.family === 4 ? ["198.18.0.2", "198.18.0.1"] : ["2001:db8::2", "2001:db8::1"];
    const ends = {
      localAddress: mappedAddress(local),
      localPort,
      remoteAddress: mappedAddress(remote),
      remotePort: 80,
    };
    this.client.engine.advance(this.now);
    return this.client.engine.connect({ ...ends, mtu: this.client.mtu, ...request }, handler);
  }

  at(time: number, action: () => void): void {
    const after = this.agenda.findLastIndex(({ at }) => at > time);
    this.agenda.splice(after + 1, 0, { at: time, action });
  }

  /** Returns true if nothing is left to happen, and false if the time ran out first. */
  run(milliseconds: number): boolean {
    const until = this.now + milliseconds;
    for (let stepsAtOnce = 0; stepsAtOnce < 10_000; stepsAtOnce++) {
      const next = Math.min(
        this.client.nextTurn,
        this.server.nextTurn,
        this.agenda.at(-1)?.at ?? Number.POSITIVE_INFINITY,
      );
      if (next === Number.POSITIVE_INFINITY) return true;
      if (next > until) {
        this.setClock(until);
        return false;
      }
      if (next > this.now) stepsAtOnce = 0;
      this.setClock(Math.max(next, this.now));
      while (this.agenda.at(-1)?.at <= this.now) this.agenda.pop().action();
      for (const frame of this.turn(this.client)) this.send(this.up, this.strip(frame));
      for (const frame of this.turn(this.server)) this.send(this.down, frame);
    }
    throw new Error("an engine spins without letting time pass");
  }

  private setClock(now: number): void {
    this.now = this.client.now = this.server.now = now;
  }

  private turn(machine: Machine): Buffer[] {
    const inputs = this.inputs.get(machine).splice(0);
    return inputs.length > 0 || machine.nextTurn <= this.now ? machine.turn(inputs) : [];
  }

  private send(link: Link, frame: Buffer): void {
    this.trace?.(`${this.now.toFixed(2)} ${describeSegment(parseTcp(frame))}`);
    link.send(this.now, frame);
  }

  private atFront(frame: Buffer): void {
    const segment = tryParse(frame);
    const { verdict, reply } = segment ? this.front.decide(segment) : { verdict: {}, reply: undefined };
    if (verdict) this.inputs.get(this.server).push(withVerdict(verdict, frame));
    if (reply) this.send(this.down, reply);
  }

  private strip(frame: Buffer): Buffer {
    const { stripped = [] } = this.settings;
    const segment = stripped.length > 0 ? parseTcp(frame) : undefined;
    if (segment?.flags[0] !== "S") return frame;
    const kept = segment.options.filter(({ kind }) => !stripped.includes(kind));
    return tcpFrame({
      ...segment,
      extension: undefined,
      options: kept.map(({ kind, body }) => option.raw(kind, body)),
    });
  }
}
