import { randomBytes } from "node:crypto";
import type { BpfObject } from "../../../agent/linux/libbpf.js";
import { startFlood } from "../../../cli/lab/flood.js";
import { Lab } from "../../../cli/lab/lab.js";
import { createNetwork, type Network } from "../../../cli/lab/network.js";
import { parseTcp } from "../../kit/parse.js";
import { addRules } from "../../support/faults.js";
import { Tap } from "../../support/tap.js";
import {
  type Contender,
  demand,
  type Effort,
  interleave,
  type Row,
  ratio,
  type Sample,
  SERVER_CPU,
  takeTurns,
  withNetwork,
} from "../harness.js";
import {
  agentWith,
  attach,
  HELD_BY_EACH,
  loadPeerPrograms,
  nginx,
  nodeServer,
  startHolder,
  tfoctlProxy,
  together,
} from "../servers.js";

const LIMIT = "swap-only XDP";
const LINUX = ["Linux", "SYNPROXY"];
const KINDS = { syn: "plain", "wrong-cookie": "with wrong Fast Open cookies" } as const;

const synproxy: Contender = async ({ server }, port) => {
  const remove = addRules(
    server,
    `chain early { type filter hook prerouting priority raw; tcp dport ${port} tcp flags syn notrack; }
    chain input {
      type filter hook input priority filter;
      tcp dport ${port} ct state invalid,untracked synproxy mss 1460 wscale 7 timestamp sack-perm
      ct state invalid drop
    }`,
  );
  server.setSysctls({ "net.netfilter.nf_conntrack_tcp_loose": 0 });
  return { stop: async () => remove() };
};

function checkSampledAnswers(tap: Tap, needsCookie: boolean): void {
  const answers = [...tap.drain()].filter((frame) => frame.readUInt16BE(12) === 0x0800).map(parseTcp);
  demand(answers.length > 0, "no answer was sampled");
  for (const { flags, checksum, ipChecksum, mss } of answers) {
    demand(flags === "SA" && mss === 1460, `an answer had flags ${flags} and MSS ${mss}`);
    demand(checksum !== "wrong" && ipChecksum === "right", "an answer had a wrong checksum");
  }
  // The SYNs from before the pressure began went to the engine, whose repeated SYN-ACKs rightly have no cookie.
  const bare = answers.filter(({ fastOpen }) => fastOpen?.length !== 8).length;
  demand(!needsCookie || bare <= 2, `${bare} of ${answers.length} answers to wrong cookies had no cookie`);
}

async function answerRate(
  network: Network,
  peers: BpfObject,
  name: string,
  order: { kind: keyof typeof KINDS; port: number; seconds: number },
): Promise<Sample> {
  const answers = () => peers.map("answers").sumPerCpu(0, 2)[name === LIMIT ? 0 : 1];
  const before = answers();
  const flood = await startFlood(network, { ...order, cpu: SERVER_CPU });
  // Any sooner, it would sample the kernel's repeats for the last flood.
  const tap = new Tap(network.neighbour);
  const { sent, seconds } = await flood.finished;
  const answered = answers() - before;
  if (name !== LIMIT) checkSampledAnswers(tap, !LINUX.includes(name) && order.kind === "wrong-cookie");
  tap.close();
  return { value: Math.min(answered, sent) / seconds, note: `${((100 * answered) / sent).toFixed(1)}% answered` };
}

/** One figure for each of KINDS. */
async function answerRates(
  network: Network,
  peers: BpfObject,
  name: string,
  port: number,
  { seconds }: Effort,
): Promise<Sample[]> {
  await answerRate(network, peers, name, { kind: "syn", port, seconds: seconds / 2 });
  return [
    await answerRate(network, peers, name, { kind: "syn", port, seconds }),
    await answerRate(network, peers, name, { kind: "wrong-cookie", port, seconds }),
  ];
}

export const flood: Row = {
  name: "flood",
  setup:
    "Native XDP; the generator shares the server's core, and warms up for half of a run. An XDP program at the client counts the SYN-ACKs that acknowledge their SYN, and a sample is checked in full. Linux has tcp_syncookies=2; tfoctl has its defaults.",
  run: (effort) =>
    withNetwork({}, async (network) => {
      const peers = await loadPeerPrograms(network.lab);
      attach(peers, "count_answers", network.neighbour);
      network.server.setSysctls({ "net.ipv4.tcp_syncookies": 2 });
      const contenders: Record<string, Contender> = {
        [LIMIT]: async ({ server }) => attach(peers, "swap_only", server.port),
        tfoctl: tfoctlProxy,
        Linux: nginx,
        SYNPROXY: together(nginx, synproxy),
      };
      const figures = await interleave(network, effort, contenders, (port, name) =>
        answerRates(network, peers, name, port, effort),
      );
      return figures.map((series, index) => ({
        title: `Forged SYNs answered a second, ${Object.values(KINDS)[index]}`,
        series,
        goals: [...[LIMIT, ...LINUX].map((peer) => ratio(series, "tfoctl", peer))],
      }));
    }),
};

const PORT = 80;
const HELD = 100_000;
/** A shared machine's speed can change from one second to the next, and these servers stay up between their turns. */
const SLICES = 5;
const [ENGINE, KERNEL, TRACKED] = ["engine listener", "kernel listener", "kernel listener with conntrack"];

async function holdConnections(network: Network, portOf: (holder: number) => Promise<number> | number): Promise<void> {
  for (let holder = 0; holder < HELD / HELD_BY_EACH; holder++) await startHolder(network, holder, await portOf(holder));
}

async function busyKernel(network: Network, _: BpfObject, secretFile: string): Promise<void> {
  await together(
    nginx,
    agentWith(() => "", `keys.secret_file = "${secretFile}"`),
  )(network, PORT);
  // The kernel keeps all its connections in one table, and no one process may have so many.
  await holdConnections(network, async (holder) => {
    await nodeServer("node:net", "echo")(network, 8000 + holder);
    return 8000 + holder;
  });
}

const BUSY_SERVERS: Record<string, (network: Network, peers: BpfObject, secretFile: string) => Promise<unknown>> = {
  [LIMIT]: async ({ server }, peers) => attach(peers, "swap_only", server.port),
  async [ENGINE](network, _, secretFile) {
    await nodeServer("tfoctl", "echo", secretFile)(network, PORT);
    await holdConnections(network, () => PORT);
  },
  [KERNEL]: busyKernel,
  async [TRACKED](network, peers, secretFile) {
    addRules(network.server, "chain input { type filter hook input priority filter; ct state invalid drop; }");
    await busyKernel(network, peers, secretFile);
  },
};

export const busyFlood: Row = {
  name: "busy-flood",
  setup: `As the flood's row, but each server has a link and a table of sockets of its own, holds ${HELD} connections, and has a fleet's secret. A round is cut into ${SLICES}.`,
  async run(effort) {
    const started = new Map<string, [Network, BpfObject]>();
    const nursery = new Lab();
    const networks: Network[] = [];
    try {
      // Else one table of the kernel's would hold the connections of every client and server, as on no real host.
      const parent = nursery.addHost("parent");
      parent.setSysctls({
        "net.ipv4.tcp_child_ehash_entries": Math.abs(Number(parent.sysctl("net.ipv4.tcp_ehash_entries"))),
      });
      for (const [name, start] of Object.entries(BUSY_SERVERS).filter(([name]) => name.includes(effort.only))) {
        const network = await parent.inside(() => createNetwork());
        networks.push(network);
        const peers = await loadPeerPrograms(network.lab);
        await start(network, peers, network.lab.writeFile("secret", randomBytes(32).toString("hex")));
        attach(peers, "count_answers", network.neighbour);
        started.set(name, [network, peers]);
      }
      const sliced = { ...effort, rounds: effort.rounds * SLICES, seconds: effort.seconds / SLICES };
      const figures = await takeTurns(sliced, [...started.keys()], (name) =>
        answerRates(...(started.get(name) as [Network, BpfObject]), name, PORT, sliced),
      );
      const targets = [
        [0.85, 0.8],
        [0.75, 0.75],
      ];
      return figures.map((series, index) => ({
        title: `Forged SYNs answered a second by a busy server, ${Object.values(KINDS)[index]}`,
        series,
        goals: [
          ...[ENGINE, KERNEL].map((name, side) => ratio(series, name, LIMIT, { atLeast: targets[index][side] })),
          ratio(series, TRACKED, KERNEL),
        ],
      }));
    } finally {
      for (const network of networks) network.lab.close();
      nursery.close();
    }
  },
};
