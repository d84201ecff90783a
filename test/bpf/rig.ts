import { afterAll, beforeAll } from "vitest";
import { countFlow, ListenerLoad, loadIndex, MAX_LISTENERS } from "../../agent/abi/ledger.js";
import { NO_WINDOW_SCALE } from "../../agent/abi/verdict.js";
import { negated, sumTallies, type Tally } from "../../agent/base/tally.js";
import { check, close, setSocketOption, socket } from "../../agent/linux/libc.js";
import { endpointsOf } from "../../agent/wire/endpoints.js";
import { memoryOf } from "../../agent/wire/memory.js";
import { Front } from "../../agent/xdp/front.js";
import type { FrontSettings, SlottedListener } from "../../agent/xdp/settings.js";
import { fastOpenCookie } from "../cookies/fast-open-cookie.js";
import { makeSynCookie, type Terms } from "../cookies/syn-cookie.js";
import {
  flowKey,
  mappedAddress,
  option,
  parseTcp,
  Random,
  type Segment,
  type SegmentSpec,
  splitVerdict,
  tcpFrame,
  type VerdictFields,
} from "../kit/index.js";
import { type Family, forgedAddress, type Host, Lab, subnetAddress } from "../support/index.js";
import { testRun, XdpAction } from "./test-run.js";

const AF_XDP = 44;
const SOL_XDP = 283;
const XDP_RX_RING = 2;
const SOCK_RAW = 3;

const chance = new Random(1);
export const KEYS = [chance.bytes(16), chance.bytes(16), chance.bytes(16)];
export const TCPCT_SECRETS = [chance.bytes(16), chance.bytes(16)];
export const SYN_COOKIE_KEY = chance.bytes(16);
const HASH_KEY = chance.bytes(16);

export const PORT = 80;
export const CLIENT_ISN = 1000;
export const LINUX_OPTIONS = [option.mss(1460), option.sackPermitted(), option.timestamps(7), option.windowScale(9)];
export const NO_TERMS: Terms = { mss: 536, windowScale: NO_WINDOW_SCALE, sack: false };

export type Flow = Pick<SegmentSpec, "src" | "dst" | "sport" | "dport">;

let nextPort = 1024;

/** A flow that no other test of the file uses. */
export function newFlow(family: Family = 4, source = 1): Flow {
  return { src: forgedAddress(family, source), dst: subnetAddress(family, 0, 1), sport: nextPort++, dport: PORT };
}

export const endpointsOfFlow = ({ src, sport, dst, dport }: Flow) =>
  endpointsOf(mappedAddress(src), sport, mappedAddress(dst), dport);

/** The programs' clock. */
export const monotonicMs = (): number => Number(process.hrtime.bigint() / 1_000_000n) >>> 0;

/** A time that the programs' coarse clock, which lags by a kernel tick or so, has surely reached. */
export const coarseMs = (): number => (monotonicMs() - 1000) >>> 0;

export const cookieFor = (flow: Flow, key = KEYS[0]): Buffer => Buffer.from(fastOpenCookie(key, endpointsOfFlow(flow)));

export const syn = (flow: Flow, spec: Partial<SegmentSpec> = {}): SegmentSpec => ({
  ...flow,
  flags: "S",
  seq: CLIENT_ISN,
  options: LINUX_OPTIONS,
  ...spec,
});

export const fastOpenSyn = (flow: Flow, cookie: Uint8Array = cookieFor(flow)): SegmentSpec =>
  syn(flow, { options: [...LINUX_OPTIONS, option.fastOpen(cookie)], data: "GET /" });

/** The ACK that a client sends for a SYN-ACK. */
export function ackOf(synAck: Segment, spec: Partial<SegmentSpec> = {}): SegmentSpec {
  const { src, dst, sport, dport, seq, ack, timestamps } = synAck;
  const options = timestamps ? [option.nop(2), option.timestamps(timestamps.echo + 1, timestamps.value)] : [];
  return { src: dst, dst: src, sport: dport, dport: sport, flags: "A", seq: ack, ack: seq + 1, options, ...spec };
}

/** An ACK without timestamps, whose cookie TypeScript made `ageMs` ago. */
export function mintedAck(flow: Flow, ageMs = 0, key = SYN_COOKIE_KEY): SegmentSpec {
  const endpoints = endpointsOfFlow(flow);
  const handshake = { endpoints, sequence: CLIENT_ISN, now: coarseMs() - ageMs };
  return { ...flow, flags: "A", seq: CLIENT_ISN + 1, ack: makeSynCookie(key, handshake, NO_TERMS).sequence + 1 };
}

const LISTENER: Omit<SlottedListener, "slot"> = {
  name: `:${PORT}`,
  mode: "engine",
  addresses: [mappedAddress(subnetAddress(4, 0, 1)), mappedAddress(subnetAddress(6, 0, 1))],
  port: PORT,
  fastOpen: true,
  cookieless: false,
  maxPending: 1024,
  maxPendingPerSource: 64,
  resetHoldMs: 10_000,
  earlyResponse: true,
  synData: "deliver",
  synCookies: "auto",
  maxConnections: 100_000,
  userTimeoutMs: 60_000,
  keepAliveMs: 0,
  pressureSynRate: 100_000_000,
  pressureHalfOpen: 1024,
  fillSynQueue: false,
  allow: [],
  deny: [],
};

export interface Result {
  /** "pass", "reply", "drop: REASON", "engine: KIND", or "courier" for a reply that the agent must send. */
  readonly outcome: string;
  /** The listener's counters that changed. */
  readonly counted: Tally;
  /** Without the verdict. */
  readonly frame: Buffer;
  readonly reply: Segment;
  readonly verdict: VerdictFields;
}

const changes = (before: Tally, after: Tally): Tally =>
  Object.fromEntries(Object.entries(sumTallies([after, negated(before)])).filter(([, count]) => count !== 0));

/** The real programs in the real kernel, run on one frame at a time. */
export class Rig {
  front: Front;
  /** Whose sockets the programs see. */
  host: Host;
  slot = 0;
  settings: FrontSettings;

  /** Replaces the settings with one listener in a new slot, so that its gauges, rates and counters start afresh. */
  listen(listener: Partial<SlottedListener> = {}, settings: Partial<FrontSettings> = {}): Promise<void> {
    this.slot = (this.slot + 1) % MAX_LISTENERS;
    this.settings = {
      listeners: [{ ...LISTENER, slot: this.slot, ...listener }],
      retiredPorts: [],
      keys: KEYS,
      tcpct: { issuing: 0, secrets: TCPCT_SECRETS },
      synCookieKey: SYN_COOKIE_KEY,
      hashKey: HASH_KEY,
      flags: 0,
      mtu: { engine: 1500, kernel: 1500 },
      ...settings,
    };
    return this.front.publish(this.settings);
  }

  /** Changes settings as a reload does. */
  reload(settings: Partial<FrontSettings>): Promise<void> {
    return this.front.publish(Object.assign(this.settings, settings));
  }

  gauge(name: keyof typeof ListenerLoad.at): number {
    return this.front.ledger[loadIndex(this.slot, ListenerLoad.at[name])];
  }

  setGauge(name: keyof typeof ListenerLoad.at, value: number): void {
    this.front.ledger[loadIndex(this.slot, ListenerLoad.at[name])] = value;
  }

  /** As the engine does for a flow that it holds. */
  publishFlow(flow: Flow, ownerQueue = 0, firstAck = 0, ackRange = 0): void {
    const key = memoryOf(flowKey(flow));
    countFlow(this.front.ledger, key.view, 0, 1);
    this.front.map("flows").set(key.bytes, Uint32Array.of(ownerQueue, firstAck, ackRange, 0));
  }

  /**
   * Runs `act` behind `precedent`, on a listener that is at `pressureHalfOpen`, in the host's namespace. A SYN that
   * is answered and has not `extended` the pressure took the short path, which does not count half-open connections.
   */
  behind<Value>(precedent: Uint8Array, act: () => Value): { value: Value; extended: boolean } {
    testRun(this.front.xdp, precedent);
    const until = (monotonicMs() + 500) | 1;
    this.setGauge("pressureUntil", until);
    return { value: act(), extended: this.gauge("pressureUntil") !== until };
  }

  counters(): Tally {
    return sumTallies(Object.values(this.front.listenerTallies(this.slot)));
  }

  run(input: SegmentSpec | Uint8Array): Result {
    const request = input instanceof Uint8Array ? input : tcpFrame(input);
    const [drops, counters] = [this.front.drops(), this.counters()];
    const { action, frame: output } = this.host.inside(() => testRun(this.front.xdp, request));
    const dropped = Object.keys(changes(drops, this.front.drops())).join();
    const { verdict, frame } =
      action === XdpAction.redirect ? splitVerdict(output) : { verdict: undefined, frame: Buffer.from(output) };
    const outcomes = {
      [XdpAction.pass]: "pass",
      [XdpAction.tx]: "reply",
      [XdpAction.drop]: dropped ? `drop: ${dropped}` : "courier",
      [XdpAction.redirect]: `engine: ${verdict?.kind}`,
    };
    return {
      outcome: outcomes[action] ?? "aborted",
      counted: changes(counters, this.counters()),
      frame,
      reply: action === XdpAction.tx ? parseTcp(frame) : undefined,
      verdict,
    };
  }

  outcome(input: SegmentSpec | Uint8Array): string {
    return this.run(input).outcome;
  }
}

/** A rig for all the tests of a file, in `host` or else in an empty namespace. A socket stands in for the engine's. */
export function sharedRig(host?: () => Host): Rig {
  const rig = new Rig();
  let engineSocket: number;
  beforeAll(async () => {
    rig.host = host?.() ?? new Lab().addHost("server");
    rig.front = await Front.load();
    engineSocket = rig.host.inside(() => check("socket", socket(AF_XDP, SOCK_RAW, 0)));
    // Newer kernels admit only a socket that can receive.
    setSocketOption(engineSocket, SOL_XDP, XDP_RX_RING, 8);
    rig.front.map("sockets").set(0, engineSocket);
  });
  afterAll(() => {
    if (engineSocket !== undefined) close(engineSocket);
    rig.front?.close();
    rig.host?.lab.close();
  });
  return rig;
}
