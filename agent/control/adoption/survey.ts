import { type ListeningSocket, listeningSockets } from "../../linux/listening.js";
import type { QueueProbe } from "../../xdp/queue-probe.js";
import type { ListenerSetup } from "../setup.js";
import type { Adoption } from "./adoption.js";
import type { Obstacle } from "./protocol.js";
import { FAST_OPEN_SYSCTL, fastOpenBits, SERVER_BIT } from "./server-bit.js";
import type { ServerNames } from "./server-names.js";
import { isWildcard, listenersOf } from "./targets.js";

/** What listens behind a kernel listener. The reason and the remedy come with "off". */
export interface ServerStatus extends Partial<Obstacle> {
  /** Programs, or where those cannot be seen their units or users. Empty if nobody listens. */
  readonly names: readonly string[];
  readonly sockets: number;
  /** "own": the server turned it on itself. "pending": nothing is known against it, and it is yet to be adopted. */
  readonly fastOpen: "adopted" | "own" | "pending" | "off";
  /** A socket also takes addresses that no listener guards. */
  readonly wider: boolean;
}

export interface Sources {
  readonly probe: QueueProbe | undefined;
  readonly names: ServerNames;
  readonly adoption: Pick<Adoption, "outcomeOf" | "obstacleFor">;
  /** Whether the server bit should be on by now. */
  readonly running: boolean;
}

type State = Exclude<ServerStatus["fastOpen"], "off"> | Obstacle;

const IN_THE_SERVER = "or turn Fast Open on in the server.";

function forbiddenBy({ name, fastOpen }: ListenerSetup): Obstacle {
  const key = fastOpen ? "adopt" : "fast_open";
  return { reason: `The listener ${name} has ${key} = false.`, remedy: `Set ${key} to true, ${IN_THE_SERVER}` };
}

function stateOf(socket: ListeningSocket, listeners: readonly ListenerSetup[], { probe, adoption }: Sources): State {
  const queue = probe?.lengthOf(socket);
  const outcome = adoption.outcomeOf(socket.inode);
  const forbidding = listeners.find(({ adopt }) => !adopt);
  if (outcome && !outcome.obstacle && !forbidding) {
    if (queue !== 0) return outcome.adopted ? "adopted" : "own";
    return {
      reason: "The server has turned it off again.",
      remedy: "Take that setting out of the server, and restart it.",
    };
  }
  if (queue) return "own";
  if (forbidding) return forbiddenBy(forbidding);
  return outcome?.obstacle ?? listeners.map(({ name }) => adoption.obstacleFor(name)).find(Boolean) ?? "pending";
}

function summarize({ binding }: ListenerSetup, states: readonly State[], running: boolean): State {
  if (states.length === 0)
    return { reason: "Nobody listens there.", remedy: `Start the server on port ${binding.port}.` };
  const obstacle = states.find((state) => typeof state === "object");
  if (obstacle) return obstacle;
  const bits = fastOpenBits();
  if (running && !(bits & SERVER_BIT)) {
    const reason = `The server bit (${SERVER_BIT}) is off in ${FAST_OPEN_SYSCTL}.`;
    return { reason, remedy: `Run: sysctl -w ${FAST_OPEN_SYSCTL}=${bits | SERVER_BIT}` };
  }
  return (["pending", "adopted"] as const).find((state) => states.includes(state)) ?? "own";
}

function isWider(socket: ListeningSocket, listeners: readonly ListenerSetup[]): boolean {
  const guarded = new Set(listeners.flatMap(({ binding }) => ("families" in binding ? binding.families : [])));
  return isWildcard(socket) && guarded.size < (socket.dualStack ? 2 : 1);
}

/** The server of each kernel listener, by the listener's name. */
export async function surveyServers(
  all: readonly ListenerSetup[],
  sources: Sources,
): Promise<Map<string, ServerStatus>> {
  const kernel = all.filter(({ mode }) => mode === "kernel");
  const sockets = listeningSockets(kernel.map(({ binding }) => binding.port));
  const names = await sources.names.of(sockets, (inode) => sources.adoption.outcomeOf(inode)?.server);
  const served = sockets.map((socket) => ({ socket, listeners: listenersOf(socket, kernel) }));
  return new Map(
    kernel.map((listener) => {
      const own = served.filter(({ listeners }) => listeners.includes(listener));
      const states = own.map(({ socket, listeners }) => stateOf(socket, listeners, sources));
      const state = summarize(listener, states, sources.running);
      const status: ServerStatus = {
        names: [...new Set(own.flatMap(({ socket }) => names.get(socket.inode) ?? []))].sort(),
        sockets: own.length,
        wider: own.some(({ socket, listeners }) => isWider(socket, listeners)),
        ...(typeof state === "string" ? { fastOpen: state } : { fastOpen: "off", ...state }),
      };
      return [listener.name, status];
    }),
  );
}
