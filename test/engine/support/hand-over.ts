import { deserialize, serialize } from "node:v8";
import type { Acceptor } from "../../../agent/tcp/stream/stream.js";
import { restoreEngine, saveEngine } from "../../../agent/upgrade/state/engine-state.js";
import { described } from "../../../agent/upgrade/state/graph.js";
import type { Machine } from "./machine.js";

/** Moves a machine's connections to a new engine, by way of bytes. Each handler stays, and gets a new `stream`. */
export function handOver(machine: Machine, handlers: readonly { stream: unknown }[], accept?: Acceptor): void {
  const application = {
    kinds: {
      Handler: described({
        type: { has: (value) => handlers.includes(value) },
        describe: (handler) => handlers.indexOf(handler),
        find: (index) => handlers[index],
      }),
    },
    acceptorFor: () => accept,
    save: () => handlers.map(({ stream }) => stream),
    restore: (streams) => {
      for (const [index, stream] of streams.entries()) handlers[index].stream = stream;
    },
  };
  const bytes = serialize(saveEngine(machine.engine, application, true));
  machine.renew();
  restoreEngine(machine.engine, application, deserialize(bytes));
}
