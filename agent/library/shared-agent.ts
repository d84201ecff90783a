import { isDeepStrictEqual } from "node:util";
import { type Log, logTo } from "../base/log.js";
import { Serial } from "../base/serial.js";
import type { Agent } from "../control/agent.js";
import { configError } from "../control/config/faults.js";
import type { Config } from "../control/config/schema.js";
import { checkConfig, type Setup, setupFromObject } from "../control/setup.js";
import type { InterfaceChoice } from "../xdp/interfaces.js";
import { OPTIONS_ORIGIN, type ServerConfig } from "./server-config.js";

/** A server, as its attachment sees it. */
export interface Member extends ServerConfig {
  readonly log: Log | undefined;
  /** The agent went away under it: with the cause, unless `tfoctl stop` asked for that. */
  onDetached(cause: Error | undefined): void;
}

interface Running {
  readonly agent: Agent;
  /** The first member's, which holds the interface's settings. */
  readonly config: Config;
  setup: Setup;
}

const logToStderr = logTo((level, fields, message) => console.error(`tfoctl: ${level}: ${message}`, fields));
const listenersOf = (members: Member[]): Config["listener"] => members.flatMap(({ config }) => config.listener);
const namesOf = (choice: InterfaceChoice): string[] => [choice ?? []].flat();
const attachments = new Map<string, Attachment>();

/** An interface takes one XDP program, so the servers of a process on that interface share one agent. */
export class Attachment {
  private readonly changes = new Serial();
  private readonly accepting = new Set<Member>();
  /** Those that accept, and those that still drain. */
  private readonly members = new Set<Member>();
  private running: Running | undefined;

  static of(choice: InterfaceChoice): Attachment {
    const names = namesOf(choice).sort().join();
    const attachment = attachments.get(names) ?? new Attachment();
    attachments.set(names, attachment);
    return attachment;
  }

  get agent(): Agent | undefined {
    return this.running?.agent;
  }

  join(member: Member): Promise<void> {
    return this.changes.run(async () => {
      if (this.running) requireSameSettings(member, this.running.config);
      // Two listeners on one port are the caller's mistake, not a failed reload for the log and the metrics.
      checkConfig({ ...member.config, listener: listenersOf([...this.accepting, member]) }, OPTIONS_ORIGIN);
      this.accepting.add(member);
      try {
        if (this.running) await this.running.agent.reload();
        else await this.start(member);
        this.members.add(member);
      } catch (error) {
        this.accepting.delete(member);
        throw error;
      }
    });
  }

  stopAccepting(member: Member): Promise<void> {
    return this.changes.run(async () => {
      if (!this.accepting.delete(member) || !this.running) return;
      // No file is read again, so that one which has gone missing cannot stop a close.
      const { agent, setup } = this.running;
      const leaving = member.config.listener[0].listen;
      const rest: Setup = {
        ...setup,
        config: { ...setup.config, listener: setup.config.listener.filter(({ listen }) => listen !== leaving) },
        listeners: setup.listeners.filter(({ name }) => name !== leaving),
      };
      this.running.setup = rest;
      await agent.reload(async () => rest);
    });
  }

  /** The last member to leave detaches, once written bytes are delivered or `deadline` has come. */
  leave(member: Member, deadline: Promise<void>): Promise<void> {
    return this.changes.run(async () => {
      if (!this.members.delete(member) || this.members.size > 0 || !this.running) return;
      const { agent } = this.running;
      this.running = undefined;
      await Promise.race([agent.drain(), deadline]);
      await agent.close();
    });
  }

  private async start({ config, log = logToStderr, chosen }: Member): Promise<void> {
    const read = (): Promise<Setup> => {
      const listener = listenersOf([...this.accepting]);
      // Each member keeps its own deadline, so the agent's must not come first.
      return setupFromObject({ ...config, drain_timeout: "24h", listener }, OPTIONS_ORIGIN);
    };
    const reread = async (): Promise<Setup> => {
      running.setup = await read();
      return running.setup;
    };
    const setup = await read();
    const { Agent } = await import("../control/agent.js");
    const agent = await Agent.start(setup, { log, control: chosen.includes("control_socket"), reread });
    const running: Running = { agent, config, setup };
    this.running = running;
    void agent.closed.then((cause) => {
      if (this.running === running) this.detached(cause);
    });
  }

  private detached(cause: Error | undefined): void {
    const members = [...this.members];
    this.running = undefined;
    this.members.clear();
    this.accepting.clear();
    for (const member of members) member.onDetached(cause);
  }
}

function requireSameSettings({ config, chosen }: Member, first: Config): void {
  const faults = chosen
    .filter((key) => !isDeepStrictEqual(config[key], first[key]))
    .map((key) => ({
      path: [key],
      problem: `differs from that of the first server on ${namesOf(first.interface).join(", ") || "these interfaces"}, whose attachment this one shares`,
      remedy: "Give both the same value, or give it to the first alone.",
    }));
  if (faults.length > 0) throw configError(faults, OPTIONS_ORIGIN);
}
