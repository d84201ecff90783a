import type { BpfObject } from "../../../agent/linux/libbpf.js";
import { startFlood } from "../../../cli/lab/flood.js";
import type { Network } from "../../../cli/lab/network.js";
import { parseTcp } from "../../kit/parse.js";
import { addRules } from "../../support/faults.js";
import { Tap } from "../../support/tap.js";
import {
  type Contender,
  demand,
  interleave,
  type Row,
  ratio,
  type Sample,
  SERVER_CPU,
  withNetwork,
} from "../harness.js";
import { attach, loadPeerPrograms, nginx, tfoctlProxy, together } from "../servers.js";

const LIMIT = "swap-only XDP";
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
  const tap = new Tap(network.neighbour);
  const before = answers();
  const { sent, seconds } = await (await startFlood(network, { ...order, cpu: SERVER_CPU })).finished;
  const answered = answers() - before;
  if (name !== LIMIT) checkSampledAnswers(tap, name === "tfoctl" && order.kind === "wrong-cookie");
  tap.close();
  return { value: Math.min(answered, sent) / seconds, note: `${((100 * answered) / sent).toFixed(1)}% answered` };
}

export const flood: Row = {
  name: "flood",
  setup:
    "Native XDP; the generator shares the server's core, and warms up for a second. An XDP program at the client counts the SYN-ACKs that acknowledge their SYN, and a sample is checked in full. Linux has tcp_syncookies=2; tfoctl has its defaults.",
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
      const figures = await interleave(network, effort, contenders, async (port, name) => {
        await answerRate(network, peers, name, { kind: "syn", port, seconds: 1 });
        return [
          await answerRate(network, peers, name, { kind: "syn", port, seconds: effort.seconds }),
          await answerRate(network, peers, name, { kind: "wrong-cookie", port, seconds: effort.seconds }),
        ];
      });
      return figures.map((series, index) => ({
        title: `Forged SYNs answered a second, ${Object.values(KINDS)[index]}`,
        series,
        goals: [
          ratio(series, "tfoctl", LIMIT, { atLeast: 0.85 }),
          ratio(series, "tfoctl", "Linux", { atLeast: 2.2 }),
          ratio(series, "tfoctl", "SYNPROXY"),
        ],
      }));
    }),
};
