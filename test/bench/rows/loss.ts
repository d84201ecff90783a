import { connect } from "../../../cli/lab/kernel-tcp.js";
import type { Network } from "../../../cli/lab/network.js";
import { loseAtRandom } from "../../support/faults.js";
import { expectBytes, noise } from "../../support/streams.js";
import { interleave, type Row, ratio, withNetwork } from "../harness.js";
import { nodeServer } from "../servers.js";

const BYTES = 16_000_000;
const LOSS_PERCENT = 2;
const ECHOES = 10;
const WARM_UP_ECHOES = 5;

/** From the end of the handshake, since a lost SYN costs any server a second. */
async function timeEcho({ client, server }: Network, port: number, data: Buffer): Promise<number> {
  const socket = connect(client, server, { port });
  await socket.handshake();
  const started = performance.now();
  socket.write(data);
  await expectBytes(socket, data).finally(() => socket.destroy());
  return (performance.now() - started) / 1000;
}

export const loss: Row = {
  name: "loss",
  setup: `A router drops ${LOSS_PERCENT}% each way by nftables. Offloads are off, so that each loss is one packet; generic XDP. The same echo handler runs on node:net and on the library, and a run is the mean of ${ECHOES} echoes after ${WARM_UP_ECHOES} of warm-up.`,
  run: (effort) =>
    withNetwork({ router: true, xdp: "generic" }, async (network) => {
      loseAtRandom(network, LOSS_PERCENT);
      const contenders = { Linux: nodeServer("node:net", "echo"), tfoctl: nodeServer("tfoctl", "echo") };
      const echoes = effort.quick ? 1 : ECHOES;
      const data = noise(BYTES);
      const [series] = await interleave(network, effort, contenders, async (port) => {
        for (let echo = 0; echo < WARM_UP_ECHOES; echo++) await timeEcho(network, port, data);
        let seconds = 0;
        for (let echo = 0; echo < echoes; echo++) seconds += await timeEcho(network, port, data);
        return [{ value: seconds / echoes }];
      });
      const goals = [ratio(series, "tfoctl", "Linux", { atMost: 2 })];
      return [{ title: "16 MB echoed under loss, seconds", series, goals }];
    }),
};
