import type { Socket } from "node:net";
import { ask } from "../../agent/control/socket/client.js";
import type { Agent } from "../../cli/lab/agent.js";
import { runCommand } from "./command.js";

export const statusOf = (agent: Agent) => ask(agent.socket, { command: "status" });

export async function listenerStatus(agent: Agent, port: number) {
  return (await statusOf(agent)).listeners.find(({ name }) => name.endsWith(`:${port}`));
}

/** Runs a command against the agent from this process. */
export const tell = (agent: Agent, ...args: string[]) => runCommand([...args, "--socket", agent.socket]);

export function reloadWith(agent: Agent, toml: string) {
  agent.writeConfiguration(toml);
  return tell(agent, "reload");
}

/** A Fast Open listener on all addresses, as TOML. */
export function listenerToml(port: number, upstreamPort: number, ...settings: string[]): string {
  const fixed = ["[[listener]]", `listen = ":${port}"`, `upstream = "127.0.0.1:${upstreamPort}"`, "fast_open = true"];
  return `${[...fixed, ...settings].join("\n")}\n`;
}

/** Resolves with "FIN", or with the code of the error that ended the connection. */
export function endOf(socket: Socket): Promise<string> {
  return new Promise((resolve) =>
    socket
      .on("error", (error) => resolve(error.code))
      .on("end", () => resolve("FIN"))
      .resume(),
  );
}

/** The environment of an agent whose wall clock is wrong. A namespace cannot have a wall clock of its own. */
export function skewedClock(offsetMs: number): Record<string, string> {
  const script = `const now = Date.now; Date.now = () => now() + ${offsetMs};`;
  return { NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(script)}` };
}
