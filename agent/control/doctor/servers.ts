import { readSysctl } from "../../linux/sysctl.js";
import { QueueProbe } from "../../xdp/queue-probe.js";
import { lackOfPrivilege } from "../adoption/link.js";
import type { Obstacle } from "../adoption/protocol.js";
import {
  bystanderPorts,
  FAST_OPEN_SYSCTL,
  fastOpenBits,
  NO_COOKIE_BIT,
  needsServerBit,
  SERVER_BIT,
} from "../adoption/server-bit.js";
import { ServerNames } from "../adoption/server-names.js";
import { type ServerStatus, surveyServers } from "../adoption/survey.js";
import type { ListenerSetup } from "../setup.js";
import { ask } from "../socket/client.js";
import { type Finding, note, ok, warn } from "./finding.js";

const PTRACE_SCOPE = "kernel.yama.ptrace_scope";

const STATES = {
  adopted: "has Fast Open, which tfoctl turned on",
  own: "has turned Fast Open on itself",
  pending: "gets Fast Open from the agent",
} as const;

/** Who serves each kernel listener, and whether with Fast Open. Start-up and reload report these too. */
export function judgeServers(listeners: readonly ListenerSetup[], servers: Map<string, ServerStatus>): Finding[] {
  return listeners.flatMap(({ name, fastOpen: wanted, adopt }) => {
    const server = servers.get(name);
    // A port that nobody listens on has a finding of its own.
    if (!server?.sockets) return [];
    const subject = `The server on ${name} (${server.names.join(", ")})`;
    if (server.fastOpen === "off") {
      const finding = wanted ? warn : note;
      return finding("fast_open", `${subject} has Fast Open off. ${server.reason}`, server.remedy ?? "");
    }
    const summary = `${subject} ${STATES[server.fastOpen]}.`;
    if (!server.wider || !adopt || server.fastOpen === "own") return ok("fast_open", summary);
    const remedy = `Listen on ":${name.split(":").at(-1)}", or bind the server to the listener's address.`;
    return warn("fast_open", `${summary} Its socket takes other addresses too, where nothing guards SYN data.`, remedy);
  });
}

function checkServerBit(listeners: readonly ListenerSetup[], probe: QueueProbe | undefined): Finding {
  const bits = fastOpenBits();
  if (bits & NO_COOKIE_BIT) {
    const summary = `${FAST_OPEN_SYSCTL} has bit 0x200, so the kernel takes SYN data with no cookie, past every guard.`;
    return warn("tcp_fastopen", summary, `Run: sysctl -w ${FAST_OPEN_SYSCTL}=${(bits & ~NO_COOKIE_BIT) | SERVER_BIT}`);
  }
  if (bits & SERVER_BIT) return ok("tcp_fastopen", `The server bit is on in ${FAST_OPEN_SYSCTL}.`);
  const summary = `The server bit is off in ${FAST_OPEN_SYSCTL}. The agent turns it on while it runs.`;
  const ports = probe ? bystanderPorts(listeners, probe) : [];
  if (ports.length === 0) return ok("tcp_fastopen", summary);
  return warn(
    "tcp_fastopen",
    `${summary} Servers that have asked for Fast Open on other ports then get it too: ${ports.join(", ")}.`,
    "Give those ports listeners, so that they are guarded, or turn Fast Open off in their servers.",
  );
}

/** What would stop an agent with this process's privileges. An ordinary user's say nothing of the agent's. */
function foreseenObstacle(couldBeAgent: boolean): Obstacle | undefined {
  if (readSysctl(PTRACE_SCOPE) !== "3") return couldBeAgent ? lackOfPrivilege() : undefined;
  const reason = `${PTRACE_SCOPE} is 3, so no process may reach another's socket.`;
  return { reason, remedy: "Boot with 2 or less, or turn Fast Open on in the server." };
}

/** An agent that runs knows best. For listeners that none has, this says what one would find. */
export async function checkServers(listeners: readonly ListenerSetup[], controlSocket: string): Promise<Finding[]> {
  if (listeners.every(({ mode }) => mode !== "kernel")) return [];
  const status = await ask(controlSocket, { command: "status" }).catch(() => undefined);
  // It takes root to load. Without it, only what a server set itself stays unseen.
  const probe = await QueueProbe.load().catch(() => undefined);
  try {
    const adoption = { outcomeOf: () => undefined, obstacleFor: () => foreseenObstacle(probe !== undefined) };
    const sources = { probe, names: new ServerNames(), adoption, running: false };
    const servers = await surveyServers(listeners, sources).catch(() => new Map<string, ServerStatus>());
    for (const { name, server } of status?.listeners ?? []) if (server) servers.set(name, server);
    const bit = listeners.some(needsServerBit) ? [checkServerBit(listeners, probe)] : [];
    return [...bit, ...judgeServers(listeners, servers)];
  } finally {
    probe?.close();
  }
}
