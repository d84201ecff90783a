import { BpfProgram } from "../../../agent/linux/libbpf.js";
import { libbpf } from "../../../agent/linux/libbpf-calls.js";
import { close } from "../../../agent/linux/libc.js";
import { findLink } from "../../../agent/linux/link.js";
import { FAMILIES, type Family, forgedAddress } from "../../../cli/lab/addresses.js";
import type { Host } from "../../../cli/lab/host.js";
import { REQUEST } from "../../../cli/lab/requests.js";
import { testRun, XdpAction } from "../../bpf/test-run.js";
import { type SegmentSpec, tcpFrame } from "../../kit/build.js";
import { option } from "../../kit/options.js";
import { parseTcp } from "../../kit/parse.js";
import { demand, type Row, withNetwork } from "../harness.js";
import { agentWith, loadPeerPrograms, upstreamSetting } from "../servers.js";

const PORT = 80;
const RUNS = 10_000;
const SETTINGS = `${upstreamSetting(PORT)}syn_cookies = "always"\n[listener.tcpct]\nenabled = true\n`;
const SYN_OPTIONS = [
  option.mss(1460),
  option.sackPermitted(),
  option.timestamps(1),
  option.nop(),
  option.windowScale(7),
];

function attachedProgram(server: Host): BpfProgram {
  const fd = libbpf().programFdById(server.inside(() => findLink(server.port.name))?.xdpProgram?.id);
  server.lab.defer(() => close(fd));
  return new BpfProgram(fd);
}

function pathsOf(program: BpfProgram, server: Host, family: Family): [string, Buffer, keyof typeof XdpAction][] {
  const flow = { src: forgedAddress(family, 1), dst: server.address(family), sport: 40_000, dport: PORT };
  const frame = (spec: Partial<SegmentSpec>) =>
    tcpFrame({ ...flow, dstMac: server.port.mac, flags: "S", seq: 1, ...spec });
  const syn = (last: Buffer, data?: string) => frame({ options: [...SYN_OPTIONS, last], data });
  const cookie = parseTcp(testRun(program, syn(option.fastOpen())).frame).fastOpen;
  return [
    ["unrelated traffic", frame({ dport: 22, flags: "A" }), "pass"],
    [
      "valid Fast Open SYN",
      frame({ options: [...SYN_OPTIONS, option.fastOpen(cookie)], data: REQUEST, sport: 40_001 }),
      "redirect",
    ],
    ["SYN cookie", frame({ options: SYN_OPTIONS }), "tx"],
    ["SYN cookie, wrong Fast Open cookie", syn(option.fastOpen(Buffer.alloc(8, 1)), REQUEST), "tx"],
    ["TCPCT SYN", syn(option.cookie(Buffer.alloc(8, 1))), "tx"],
    ["forged ACK", frame({ flags: "A", ack: 12_345 }), "drop"],
  ];
}

/** One run for each call, since a repeated run would see the frame that the last one rewrote. */
function timePath(program: BpfProgram, frame: Buffer, action: keyof typeof XdpAction, interfaceIndex = 0): number {
  const runs = Array.from({ length: RUNS }, () => testRun(program, frame, interfaceIndex));
  const onPath = runs.filter((run) => run.action === XdpAction[action]);
  demand(onPath.length >= RUNS / 10, `only ${onPath.length} of ${RUNS} runs ended in ${action}`);
  // The clock may be coarser than the differences, so take a mean, of the middle half.
  const times = onPath.map((run) => run.nanoseconds).sort((a, b) => a - b);
  const middle = times.slice(times.length / 4, -times.length / 4);
  return middle.reduce((sum, time) => sum + time) / middle.length;
}

export const xdpPaths: Row = {
  name: "xdp",
  setup: "BPF_PROG_TEST_RUN on a running agent's program, one frame a call, less the time of a pass-only program.",
  run: ({ rounds }) =>
    withNetwork({}, async (network) => {
      const { server } = network;
      await agentWith(() => SETTINGS)(network, PORT);
      const passOnly = (await loadPeerPrograms(network.lab)).program("pass_only");
      const program = attachedProgram(server);
      const tableOf = (family: Family) => ({
        title: `XDP over IPv${family}, nanoseconds a packet`,
        series: pathsOf(program, server, family).map(([name, frame, action]) => ({
          name,
          samples: Array.from(
            { length: rounds },
            () => timePath(program, frame, action, server.port.index) - timePath(passOnly, frame, "pass"),
          ),
        })),
        goals: [],
      });
      // Socket look-ups happen in the caller's namespace.
      return server.inside(() => FAMILIES.map(tableOf));
    }),
};
