import { join } from "node:path";
import { ask } from "../../agent/control/socket/client.js";
import type { Host } from "./host.js";
import { type LabProcess, nodeCommand, type Outcome, type SpawnOptions } from "./process.js";

export const TFOCTL: readonly string[] = nodeCommand("cli/main.js");

export interface AgentOptions extends SpawnOptions {
  /** Flags of `tfoctl run`. The interface and the control socket are added. */
  readonly flags?: readonly string[];
  /** Or a configuration, without `interface` and `control_socket`. Its file is in the lab's folder. */
  readonly toml?: string;
  /** The names to serve, in place of the first interface. With none, the setting is left out. */
  readonly interfaces?: readonly string[];
  /** A command to run it under, such as setpriv with its flags. */
  readonly wrapper?: readonly string[];
}

/** One scrape. */
export class Metrics {
  constructor(readonly text: string) {}

  /** The sum of the series that have this name and these labels. Throws if none does, so a typo cannot read as 0. */
  sum(name: string, labels: Record<string, string> = {}): number {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const series = this.text
      .split("\n")
      .filter((line) => line.split(/[{ ]/, 1)[0] === name && wanted.every((label) => line.includes(label)));
    if (series.length === 0) throw new Error(`There is no metric ${name}{${wanted.join(",")}}.`);
    return series.reduce((total, line) => total + Number(line.slice(line.lastIndexOf(" "))), 0);
  }
}

/** `tfoctl run` on a host's first interface, with a control socket of its own. */
export class Agent {
  readonly socket: string;
  process: LabProcess;
  readonly #name: string;
  readonly #interfaces: readonly string[];

  /** Starts it without waiting; `startAgent` waits. */
  constructor(
    readonly host: Host,
    options: AgentOptions,
  ) {
    this.#name = host.lab.uniqueName("agent");
    this.#interfaces = options.interfaces ?? [host.port.name];
    this.socket = join(host.lab.folder, `${this.#name}.sock`);
    const args =
      options.toml === undefined
        ? [...this.#interfaces.flatMap((name) => ["--interface", name]), "--socket", this.socket]
        : ["-c", this.writeConfiguration(options.toml)];
    this.process = host.spawn(
      [...(options.wrapper ?? []), ...TFOCTL, "run", ...args, ...(options.flags ?? [])],
      options,
    );
  }

  get log(): string {
    return this.process.stderr;
  }

  /** Replaces the configuration file, for a reload, and returns its path. */
  writeConfiguration(toml: string): string {
    const names = this.#interfaces;
    const choice = names.length === 0 ? "" : `interface = ${JSON.stringify(names.length === 1 ? names[0] : names)}\n`;
    const fixed = `${choice}control_socket = "${this.socket}"\n`;
    return this.host.lab.writeFile(`${this.#name}.toml`, fixed + toml);
  }

  /** Runs a tfoctl command against this agent. */
  command(...args: string[]): Promise<Outcome> {
    return this.host.run([...TFOCTL, ...args, "--socket", this.socket]);
  }

  async metrics(): Promise<Metrics> {
    const text = await ask(this.socket, { command: "metrics" }).catch((cause) => {
      throw new Error(`The agent gave no metrics. Its log:\n${this.log}`, { cause });
    });
    return new Metrics(text);
  }

  async metric(name: string, labels?: Record<string, string>): Promise<number> {
    return (await this.metrics()).sum(name, labels);
  }

  /** Resolves once it serves traffic; rejects with its log if it ends first. */
  untilServing(): Promise<void> {
    return this.process.until("the agent served traffic", () => this.log.includes(`"msg":"serving"`));
  }

  /** Ends it without waiting for connections to drain. */
  async stop(): Promise<Outcome> {
    this.process.signal("SIGINT");
    return this.process.stop("SIGTERM");
  }
}

export async function startAgent(host: Host, options: AgentOptions): Promise<Agent> {
  const agent = new Agent(host, options);
  await agent.untilServing();
  return agent;
}
