import { ask } from "../../../agent/control/socket/client.js";
import { demand, medianOf, type Row, withNetwork } from "../harness.js";
import { agentWith, HELD_BY_EACH, nodeServer, order, startHolder } from "../servers.js";

const [PORT, UPSTREAM_PORT] = [80, 8080];

export const upgrade: Row = {
  name: "upgrade",
  setup: `${HELD_BY_EACH} kernel clients hold connections through the proxy to an echo server, and each echoes a byte after every upgrade. Both agents share one core.`,
  run: ({ rounds }) =>
    withNetwork({}, async (network) => {
      await nodeServer("node:net", "echo")(network, UPSTREAM_PORT);
      const agent = await agentWith(() => `upstream = "127.0.0.1:${UPSTREAM_PORT}"`)(network, PORT);
      const holder = await startHolder(network, 0, PORT);
      const [pauses, durations]: number[][] = [[], []];
      while (pauses.length < rounds) {
        const began = performance.now();
        const { connections, pauseMs } = await ask(agent.socket, { command: "upgrade" });
        durations.push(performance.now() - began);
        pauses.push(pauseMs);
        demand(connections === HELD_BY_EACH, `${connections} connections were handed over`);
        await order(holder, String(HELD_BY_EACH));
      }
      const series = [
        { name: "the engine's pause", samples: pauses },
        { name: "the whole command", samples: durations },
      ];
      const goals = [{ what: "the pause", value: medianOf(series, series[0].name), bound: { atMost: 1000 } }];
      return [{ title: "An upgrade, ms", series, goals }];
    }),
};
