import type { ConnectRequest } from "../../../agent/tcp/stream/stream.js";
import { parseTcp, Random } from "../../kit/index.js";
import { Application } from "../support/application.js";
import { handOver } from "../support/hand-over.js";
import { MINUTE } from "../support/rig.js";
import { TCPCT } from "../support/tcpct-peer.js";
import type { LinkSettings } from "./link.js";
import { Network, type NetworkSettings } from "./network.js";
import { type Script, Talker } from "./talker.js";

const [WINDOW_SCALE, SACK_PERMITTED, TIMESTAMPS] = [3, 4, 8];
const OPENINGS = ["plain", "stateless", "fast open", "tcpct", "tcpct accelerated"] as const;
const FIRST_PORT = 40_000;

interface Conversation {
  client: Script;
  server: Script;
  startsAfter: number;
}

function drawLink(random: Random, delay: number, hop: LinkSettings["hop"]): LinkSettings {
  const sometimes = (most: number) => (random.chance(0.5) ? random.fraction() * most : 0);
  const queueBytes = random.int(6000, 100_000);
  const markAbove = random.pick([undefined, queueBytes / 3]);
  return {
    delay,
    loss: sometimes(0.1),
    reordering: sometimes(0.2),
    duplication: sometimes(0.1),
    corruption: sometimes(0.03),
    bottleneck: random.pick([undefined, { bitsPerSecond: random.int(1, 50) * 1e6, queueBytes, markAbove }]),
    hop,
  };
}

function drawConversation(random: Random, startsAfter: number): Conversation {
  const size = () => random.int(1, random.pick([10, 400, 400, 5000, 30_000, 30_000, 250_000]));
  const pace = (total: number) =>
    random.chance(0.2) ? { bytes: Math.ceil(total / random.int(2, 40)), restMs: random.int(1, 1500) } : undefined;
  const [request, response, up, down] = [size(), size(), random.uint32(), random.uint32()];
  const last = random.pick(["client", "server", "neither"]);
  return {
    client: {
      sendsFrom: up,
      expectsFrom: down,
      sends: request,
      waitsFor: 0,
      closesLast: last === "client",
      pace: pace(response),
    },
    server: {
      sendsFrom: down,
      expectsFrom: up,
      sends: response,
      waitsFor: random.pick([0, request]),
      closesLast: last === "server",
      pace: pace(request),
    },
    startsAfter,
  };
}

/** The time at which the client's first SYN has a sequence number, or a timestamp, just short of `edge`. */
function timeToWrap(settings: NetworkSettings, what: "sequence" | "timestamp", edge: number, random: Random): number {
  const trial = new Network({ ...settings, client: { ...settings.client, now: 0 } }, random);
  trial.connect(FIRST_PORT, {}, new Application());
  const { seq, timestamps } = parseTcp(trial.client.turn()[0]);
  if (what === "timestamp") return (edge - timestamps.value - random.int(0, 500)) >>> 0;
  return ((edge - seq - random.int(0, 5000)) >>> 0) / 250;
}

export function drawScenario(random: Random) {
  const opening = random.pick(OPENINGS);
  const delay = random.pick([0.05, 1, 10, 40, 150]);
  const hop = random.chance(0.2) ? { mtu: random.pick([1280, 1400]), icmp: random.chance(0.5) } : undefined;
  const strippable = [WINDOW_SCALE, SACK_PERMITTED, ...(opening.startsWith("tcpct") ? [] : [TIMESTAMPS])];
  const network: NetworkSettings = {
    family: random.pick([4, 6]),
    up: drawLink(random, delay, hop),
    down: drawLink(random, delay, hop),
    client: { seed: random.uint32() },
    server: { seed: random.uint32() },
    stripped: strippable.filter(() => random.chance(0.25)),
  };
  const edge = random.pick([2 ** 31, 2 ** 32]);
  const wrap = random.pick([undefined, "sequence", "timestamp"] as const);
  if (wrap) network.client.now = timeToWrap(network, wrap, edge, random);
  const later = Array.from({ length: random.int(opening === "fast open" ? 1 : 0, 2) }, () => random.int(0, 3000));
  return {
    opening,
    network,
    wrapsAt: wrap && edge,
    ecn: random.chance(0.5),
    earlyResponse: random.chance(0.7),
    sinkFrames: random.pick([1, 4, 256, 256]),
    cookieBytes: random.pick([0, 8, 10, 12, 14, 16]),
    timestampBits: [0, 1].map(() => random.pick([32, 64, 128] as const)),
    conversations: [0, ...later].map((after) => drawConversation(random, after)),
  };
}

type Scenario = ReturnType<typeof drawScenario>;

function requestFor({ opening, ecn, cookieBytes, timestampBits }: Scenario, network: Network): Partial<ConnectRequest> {
  const synDataLimit = opening === "tcpct accelerated" ? 496 : 0;
  return {
    ecn,
    connectTimeoutMs: 20 * MINUTE,
    fastOpen: opening === "fast open" ? network.cache : undefined,
    tcpct: opening.startsWith("tcpct") ? { cookieBytes, timestampBits: timestampBits[0], synDataLimit } : undefined,
  };
}

function setUp(scenario: Scenario, random: Random) {
  const network = new Network(scenario.network, random);
  const talks = scenario.conversations.map((plan) => ({
    plan,
    client: new Talker(network, plan.client),
    servers: [] as Talker[],
  }));
  network.client.sinkFrames = network.server.sinkFrames = scenario.sinkFrames;
  network.front.stateless = scenario.opening === "stateless";
  if (scenario.wrapsAt) {
    network.front.initialSequence = scenario.wrapsAt - random.int(1, 5000);
    network.front.timestampOffset = scenario.wrapsAt - Math.floor(network.now) - random.int(0, 500);
  }
  const synAckDataLimit = scenario.opening === "tcpct accelerated" ? 1000 : 0;
  network.listen({
    earlyResponse: scenario.earlyResponse,
    keepAliveMs: MINUTE,
    tcpct: { ...TCPCT, timestampBits: scenario.timestampBits[1], synAckDataLimit },
    accept: (stream) => {
      const { plan, servers } = talks[stream.remotePort - FIRST_PORT];
      servers.push(new Talker(network, plan.server).start(stream));
      return servers.at(-1);
    },
  });
  talks.forEach(({ plan, client }, index) => {
    const dial = () => client.start(network.connect(FIRST_PORT + index, requestFor(scenario, network), client));
    network.at(network.now + plan.startsAfter, dial);
  });
  return { network, talks };
}

/** Hands the server over now and then: most often early on, while handshakes and repairs are under way. */
function planHandOvers(network: Network, servers: () => Talker[], random: Random, states: Set<string>): void {
  for (let count = 0; count < 6; count++) {
    network.at(network.now + random.fraction() * random.pick([2, 50, 400, 400, 3000, 3000, 70_000]), () => {
      for (const { state } of network.server.engine.connections(10)) states.add(state);
      handOver(network.server, servers());
    });
  }
}

/** Runs one seed. Returns what went wrong, and the engines' counts of what happened. */
export function simulate(seed: number, trace?: (line: string) => void, handedOverIn?: Set<string>) {
  const random = new Random(seed);
  const scenario = drawScenario(random);
  const { network, talks } = setUp(scenario, random);
  if (handedOverIn)
    planHandOvers(network, () => talks.flatMap(({ servers }) => servers), new Random(~seed), handedOverIn);
  network.trace = trace;
  trace?.(JSON.stringify(scenario));
  const problems: string[] = [];
  if (!network.run(60 * MINUTE)) problems.push("it never ends");

  for (const [index, { plan, client, servers }] of talks.entries()) {
    const report = (problem: string) => problems.push(`connection ${index}: ${problem}`);
    if ([client, ...servers].some(({ corrupt }) => corrupt)) report("wrong bytes");
    if (client.received !== plan.server.sends || !client.sawEnd)
      report(`the client read ${client.received}, then ${client.closed}`);
    // An accelerated open shows the server no FIN, and may run it again. So may a late copy of a SYN cookie's ACK.
    const repeatable = ["stateless", "tcpct accelerated"].includes(scenario.opening);
    const whole = servers.filter(({ received, sawEnd }) => received === plan.client.sends && (sawEnd || repeatable));
    if (whole.length === 0 || (servers.length > 1 && !repeatable)) {
      report(`the server read ${servers.map(({ received, closed }) => `${received}, then ${closed}`)}`);
    }
    if ([client, ...servers].some(({ closed }) => !closed)) report("an application was never told of the close");
  }
  for (const side of ["client", "server"] as const) {
    const { held, faulted, warnings } = network[side];
    if (Object.keys(held).length > 0) problems.push(`the ${side} still holds ${JSON.stringify(held)}`);
    if (faulted) problems.push(`the ${side} had a fault: ${JSON.stringify(warnings)}`);
  }
  const { client, server } = network;
  return {
    problems,
    seen: [client.events, client.drops, server.events, server.drops, server.fastOpens].flatMap(Object.keys),
  };
}
