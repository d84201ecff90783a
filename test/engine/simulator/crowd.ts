import type { Stream } from "../../../agent/tcp/stream/stream.js";
import { mappedAddress, Random } from "../../kit/index.js";
import { OTHER_PORT } from "../support/machine.js";
import { MINUTE, SECOND } from "../support/rig.js";
import { Network } from "./network.js";
import { type Script, Talker } from "./talker.js";

// A crowd that wants ten times one of the server's limits, and a well-behaved client that comes meanwhile.

export const LIMITS = ["max_connections", "flows", "send buffers", "receive buffers", "both buffers"] as const;
const [BUDGET, PLACES] = [1 << 20, 64];
/** What each of the crowd would have the server buffer, at the least. */
const APPETITE = 128 * 1024;
const [FIRST_PORT, CLIENT_PORT] = [20_000, 50_000];
const SILENT: Script = { sendsFrom: 0, expectsFrom: 0, sends: 0, waitsFor: 0, closesLast: true };

function drawMember(random: Random, limit: (typeof LIMITS)[number], manner: string) {
  const pace = manner === "trickling" ? { bytes: random.int(1, 3000), restMs: random.int(1000, 5000) } : undefined;
  const reader = { ...SILENT, pace: pace ?? { bytes: 0, restMs: 60 * MINUTE } };
  const sends = manner === "idle" ? 0 : limit.endsWith("buffers") ? 1e9 : random.int(1, 20_000);
  const up = limit === "receive buffers" || (limit !== "send buffers" && random.chance(0.5));
  return up ? { client: { ...SILENT, sends }, server: reader } : { client: reader, server: { ...SILENT, sends } };
}

export function drawCrowd(seed: number) {
  const random = new Random(seed);
  const limit = LIMITS[seed % LIMITS.length];
  const size = limit.endsWith("buffers") ? (10 * BUDGET) / APPETITE : 10 * PLACES;
  const manners = random.pick([["stalled"], ["trickling"], ["stalled", "trickling", "idle"]]);
  const elsewhere = random.pick(["listener", "source"]);
  // Where every source holds one place, nothing tells the client from the crowd.
  const sources = random.pick([1, 1, 4, limit.endsWith("buffers") || elsewhere === "listener" ? size : PLACES / 4]);
  const spreadMs = random.pick([1, 200, 3000]);
  const members = Array.from({ length: size }, () => ({
    ...drawMember(random, limit, random.pick(manners)),
    startsAfter: random.fraction() * spreadMs,
  }));
  if (manners.includes("idle") && limit.endsWith("buffers")) {
    members.push(...members.slice(0, size / 2).map((each) => ({ ...each, ...drawMember(random, limit, "stalled") })));
  }
  const [request, response] = random.pick([
    [200, 2000],
    [200, 300_000],
    [300_000, 200],
  ]);
  const path = { family: random.pick([4, 6] as const), delay: random.pick([1, 10, 40]), stateless: random.chance(0.3) };
  const arrivesAfter = spreadMs + random.int(1, 20) * SECOND;
  return { limit, elsewhere, sources, members, request, response, arrivesAfter, ...path };
}

type Crowd = ReturnType<typeof drawCrowd>;

const addressOf = (family: number, source: number): Uint8Array =>
  mappedAddress(family === 4 ? `198.19.${source >> 8}.${source & 255}` : `2001:db8:ffff:${source.toString(16)}::2`);

/** The client's time from its SYN to the end of the answer, and the server as it was then. */
export function timeClient(crowd: Crowd, members: Crowd["members"]) {
  const { limit, family, delay, request, response, elsewhere } = crowd;
  const limits = limit === "flows" ? { flows: PLACES } : limit.endsWith("buffers") ? { bufferBytes: BUDGET } : {};
  const network = new Network({ family, up: { delay }, down: { delay }, server: { limits } }, new Random(1));
  network.front.stateless = crowd.stateless || limit === "flows";
  const served = { ...SILENT, sends: response, waitsFor: request, closesLast: false };
  network.listen({
    ...(limit === "max_connections" && { maxConnections: PLACES }),
    accept: (stream: Stream) =>
      new Talker(network, members[stream.remotePort - FIRST_PORT]?.server ?? served).start(stream),
  });
  members.forEach(({ client, startsAfter }, index) => {
    const talker = new Talker(network, client);
    const localAddress = addressOf(family, 1 + (index % crowd.sources));
    const dial = () => talker.start(network.connect(FIRST_PORT + index, { localAddress }, talker));
    network.at(network.now + startsAfter, dial);
  });
  network.at(network.now + crowd.arrivesAfter, () => {});
  network.run(crowd.arrivesAfter);

  const client = new Talker(network, { ...SILENT, sends: request });
  const from = elsewhere === "source" ? { localAddress: addressOf(family, 0) } : { localAddress: addressOf(family, 1) };
  const start = network.now;
  client.start(
    network.connect(CLIENT_PORT, { ...from, ...(elsewhere === "listener" && { remotePort: OTHER_PORT }) }, client),
  );
  while (!client.sawEnd && !client.closed && network.now < start + 10 * SECOND) network.run(delay / 4);
  const whole = client.sawEnd && client.received === response && !client.corrupt;
  return { ms: whole ? network.now - start : Number.POSITIVE_INFINITY, server: network.server };
}
