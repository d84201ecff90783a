import { Verdict } from "../../../agent/abi/verdict.js";
import { describeSegment, parseTcp, Random, withVerdict } from "../../kit/index.js";
import type { Application } from "../support/application.js";
import type { Peer } from "../support/peer.js";
import { Rig } from "../support/rig.js";
import { TCPCT } from "../support/tcpct-peer.js";
import { anyVerdict, hostileIcmp, hostileSegment, mutate } from "./inputs.js";
import { someConnection } from "./situations.js";

export const INPUTS_PER_EPISODE = 2000;
const BUFFER_BYTES = 4 << 20;
const MOST_INPUTS_PER_CONNECTION = 150;
const CHUNK = Buffer.alloc(20_000);

const APPLICATION_ACTS: ((application: Application, random: Random) => unknown)[] = [
  (app, random) => app.stream.write(CHUNK, 0, random.pick([1, 1000, CHUNK.length])),
  (app, random) => app.stream.write(CHUNK, 0, random.int(0, CHUNK.length)),
  (app, random) => app.read(random.int(0, 3000)),
  (app, random) => Object.assign(app, { reading: random.chance(0.5) }),
  (app, random) => app.stream.setNoDelay(random.chance(0.5)),
  (app, random) => app.stream.setKeepAlive(random.pick([0, 1000])),
  (app, random) => app.stream[random.pick(["end", "end", "release", "abort"])](),
];

function describeInput(input: Buffer): string {
  try {
    return `kind ${input[0]} ${describeSegment(parseTcp(input.subarray(Verdict.size)))}`;
  } catch {
    return input.toString("hex");
  }
}

/** One hostile frame, and some mutants of it. */
function nextInputs(random: Random, peer: Peer): Buffer[] {
  const icmp = random.chance(0.05);
  const frame = (icmp ? hostileIcmp : hostileSegment)(random, peer);
  const frames = [frame, ...Array.from({ length: random.pick([0, 0, 2, 8]) }, () => mutate(random, frame))];
  const syn = !icmp && (frame[peer.address.includes(":") ? 67 : 47] & 0x12) === 0x02;
  const usual = icmp ? { kind: "icmp" as const } : syn && !peer.dialled ? anyVerdict(random, "syn") : {};
  return frames.map((each) => withVerdict(random.chance(0.04) ? anyVerdict(random) : usual, each));
}

function checkNumbers(peer: Peer): void {
  const { info } = peer;
  const wrong = Object.entries(info ?? {}).find(
    ([, value]) => typeof value === "number" && !(value >= 0 && value < 2 ** 31),
  );
  if (wrong) throw new Error(`${wrong[0]} became ${wrong[1]}`);
  if (peer.rig.engine.usage().bufferBytes > BUFFER_BYTES) throw new Error("the buffer budget was exceeded");
}

/** Attacks one connection until it ends, or for a while. Returns how many inputs that took. */
function attack(peer: Peer, random: Random, states: Set<string>, trace?: (line: string) => void): number {
  const { rig } = peer;
  const { listener, opened, state } = peer.info ?? {};
  states.add(`${listener ? "passive" : "active"} ${opened} ${state}`);
  let count = 0;
  do {
    const inputs = nextInputs(random, peer);

    for (const input of trace ? inputs : []) trace(`${rig.now} ${peer.state} <- ${describeInput(input)}`);
    rig.inject(...inputs);
    count += inputs.length;
    if (peer.app && random.chance(0.15)) peer.act((app) => random.pick(APPLICATION_ACTS)(app, random));
    if (random.chance(0.2)) rig.wait(random.pick([0.01, 1, 30, 250, 1500]));
    for (const heard of peer.take()) trace?.(`${heard.at} -> ${describeSegment(heard)}`);
    if (rig.faulted) throw new Error(`a fault: ${JSON.stringify(rig.warnings.at(-1))}`);
  } while (count < MOST_INPUTS_PER_CONNECTION && rig.engine.usage().timers + rig.flows.size > 0);
  checkNumbers(peer);
  return count;
}

export function fuzzedRig(random: Random): Rig {
  const tcpct = { ...TCPCT, timestampBits: random.pick([32, 64, 128] as const), synAckDataLimit: 600 };
  const listener = {
    tcpct,
    synData: random.pick(["deliver", "safe-http"] as const),
    earlyResponse: random.chance(0.7),
  };
  return new Rig({
    seed: random.uint32(),
    listener,
    limits: { bufferBytes: BUFFER_BYTES },
    partialChecksums: random.chance(0.5),
  });
}

/** Throws at a fault, a hang, a malformed reply or a leak. Adds the situations that it attacked to `states`. */
export function runEpisode(seed: number, states: Set<string>, trace?: (line: string) => void, given?: Rig): void {
  const random = new Random(seed);
  const rig = given ?? fuzzedRig(random);
  for (let count = 0; count < INPUTS_PER_EPISODE; ) {
    const peer = someConnection(rig, random);
    if (peer.dialled) rig.applications.push(peer.app);
    count += attack(peer, random, states, trace);
    for (const { stream } of rig.applications) stream.release();
    // Some are left to time out, which must work from wherever the attack brought them.
    if (random.chance(0.8)) rig.engine.abortAll();
    const held = JSON.stringify(rig.leftovers());
    if (held !== "{}") throw new Error(`it still holds ${held}: ${JSON.stringify(rig.engine.connections(3))}`);
    if (rig.faulted) throw new Error(`a fault: ${JSON.stringify(rig.warnings.at(-1))}`);
    rig.forget();
  }
}
