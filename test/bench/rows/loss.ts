import { connect } from "../../../cli/lab/kernel-tcp.js";
import { loseAtRandom } from "../../support/faults.js";
import { expectEcho } from "../../support/streams.js";
import { interleave, type Row, ratio, withNetwork } from "../harness.js";
import { nodeServer } from "../servers.js";

const BYTES = 16_000_000;
const LOSS_PERCENT = 2;

export const loss: Row = {
  name: "loss",
  setup: `A router drops ${LOSS_PERCENT}% each way by nftables. Offloads are off, so that each loss is one packet; generic XDP. The same echo handler runs on node:net and on the library, three times a run.`,
  run: (effort) =>
    withNetwork({ router: true, xdp: "generic" }, async (network) => {
      loseAtRandom(network, LOSS_PERCENT);
      const contenders = { Linux: nodeServer("node:net", "echo"), tfoctl: nodeServer("tfoctl", "echo") };
      const repeats = effort.quick ? 1 : 3;
      const [series] = await interleave(network, effort, contenders, async (port) => {
        const started = performance.now();
        for (let run = 0; run < repeats; run++)
          await expectEcho(connect(network.client, network.server, { port }), BYTES);
        return [{ value: (performance.now() - started) / 1000 / repeats }];
      });
      const goals = [ratio(series, "tfoctl", "Linux", { atMost: 2 })];
      return [{ title: "16 MB echoed under loss, seconds", series, goals }];
    }),
};
