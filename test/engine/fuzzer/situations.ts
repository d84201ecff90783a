import { FastOpenCache } from "../../../agent/tcp/fast-open/cookie-cache.js";
import { option, type Random } from "../../kit/index.js";
import type { Peer, PeerOptions } from "../support/peer.js";
import type { Rig } from "../support/rig.js";
import { REACH } from "../support/states.js";
import { TCPCT_REQUEST, TcpctPeer } from "../support/tcpct-peer.js";

const FLIGHT = Buffer.alloc(30_000);

type Step = (peer: TcpctPeer, random: Random) => unknown;

const sending: Step = (peer) => peer.write(FLIGHT);
const recovering: Step = (peer) => [1, 2, 3].map(() => peer.send("A", { ack: 1, sack: [[2001, 6001]] }));
const timedOut: Step = (peer) => peer.wait(3000);
const blocked: Step = (peer) => peer.send("A", { window: 0 });
const withGaps: Step = (peer) => [2001, 4001].map((seq) => peer.send("A", { seq, data: "beyond a gap" }));
const closedByUs: Step = (peer) => peer.end();
const closedByPeer: Step = (peer) => peer.send("FA");

const withCookie: Step = (peer) => {
  const fastOpen = new FastOpenCache(() => peer.rig.now);
  fastOpen.learn(
    { localAddress: peer.engineAddress, remoteAddress: peer.address, remotePort: peer.port },
    FLIGHT.subarray(0, 8),
    1460,
  );
  peer.dial({ fastOpen }, FLIGHT);
};

const initiating: Step = (peer, random) => {
  const tcpct = {
    cookieBytes: random.pick([0, 8, 14]),
    timestampBits: random.pick([32, 64, 128] as const),
    synDataLimit: 100,
  };
  peer.dial({ tcpct }, random.pick(["", "query"]));
};
const responding: Step = (peer, random) => Object.assign(peer, { bits: random.pick([32, 64, 128]) }).open();
const answered: Step = (peer, random) => peer.answer({ ...TCPCT_REQUEST, timestampBits: random.pick([32, 64, 128]) });

const PLAIN: Step[][] = [
  ...Object.values(REACH).map((step) => [step]),
  [REACH.ESTABLISHED, sending],
  [REACH.ESTABLISHED, sending, recovering],
  [REACH.ESTABLISHED, sending, timedOut],
  [REACH.ESTABLISHED, sending, blocked],
  [REACH.ESTABLISHED, sending, closedByUs, withGaps],
  [(peer) => Object.assign(peer.rig.front, { stateless: true }), REACH.ESTABLISHED, sending],
  [(peer) => peer.fastOpen("GET /")],
  [(peer) => peer.fastOpen("POST /"), (peer) => peer.app && peer.end(FLIGHT)],
  [(peer) => peer.syn({ options: [option.fastOpen()] })],
  [withCookie],
  [withCookie, timedOut],
  [withCookie, (peer) => peer.syn()],
];

const WITH_TCPCT: Step[][] = [
  [(peer) => peer.syn({ data: "query" })],
  [initiating],
  [initiating, (peer) => peer.synAck({ data: "the start of an answer" })],
  [initiating, (peer) => peer.synAck({ data: "a whole answer" }, "SFA")],
  [initiating, (peer) => peer.syn()],
  ...[responding, answered].flatMap((open) => [
    [open, withGaps],
    [open, sending],
    [open, sending, recovering],
    [open, closedByUs],
    [open, closedByPeer],
    [open, closedByPeer, closedByUs],
    [open, closedByUs, closedByPeer],
  ]),
];

/** A new connection in some state and role. */
export function someConnection(rig: Rig, random: Random): Peer {
  const tcpct = random.chance(0.4);
  const options: PeerOptions = {
    family: random.pick([4, 6]),
    enginePort: 80,
    isn: random.pick([random.uint32(), 2 ** 31 - 500, 2 ** 32 - 500]),
    clock: random.pick([random.uint32(), 2 ** 32 - 500]),
    sack: random.chance(0.7),
    timestamps: tcpct || random.chance(0.7),
    windowScale: random.pick([null, 0, 7, 14]),
    ecn: random.chance(0.3),
  };
  rig.front.stateless = false;
  const peer = rig.peer(options, tcpct ? TcpctPeer : undefined);
  for (const step of random.pick(tcpct ? WITH_TCPCT : PLAIN)) step(peer, random);
  return peer;
}
