import type { Command } from "commander";
import type { Agent } from "../../agent/control/agent.js";
import { DEFAULT_CONFIG_FILE } from "../../agent/control/defaults.js";
import type { Setup } from "../../agent/control/setup.js";
import type { Supervision } from "../../agent/upgrade/supervision.js";
import type { Environment } from "../environment.js";
import { idleFlags } from "../idle-flags.js";
import { configOption } from "../options.js";
import { type FlagValues, isGiven, runFlags, withFlags } from "../run-flags.js";

/** How long the last lines of the log may hold up the exit, should their reader have stalled. */
const LAST_WORDS_MS = 2000;

const MORE_HELP = `
Examples:
  tfoctl run --listen :80 --listen :443 --fast-open
  tfoctl run --interface eth0 --listen :80 --upstream 127.0.0.1:8080 --fast-open
  tfoctl run -c /etc/tfoctl/tfoctl.toml

Signals:
  SIGHUP           reload the configuration and key files, whole or not at all
  SIGUSR2          print the metrics on standard output
  SIGTERM, SIGINT  drain, detach and exit; a second one ends the wait`;

type Options = FlagValues & { readonly config?: string };

export function registerRun(program: Command, environment: Environment): void {
  const command = program.command("run").description("run the agent in the foreground").addOption(configOption());
  const { withoutFile, always } = runFlags();
  for (const { option } of always) command.addOption(option);
  for (const { option } of withoutFile) {
    command.addOption(option.conflicts("config").helpGroup("With no file:"));
  }
  command.addHelpText("after", MORE_HELP).action(async (options: Options) => {
    const file = withoutFile.some((flag) => isGiven(flag, options))
      ? undefined
      : (options.config ?? DEFAULT_CONFIG_FILE);
    const supervising = import("../../agent/upgrade/supervision.js").then(({ Supervision }) => new Supervision());
    const starting = supervising.then((supervision) =>
      start(() => readSetup(file, options), options, environment, supervision),
    );
    handleSignals(starting, supervising, environment);
    const cause = await (await starting).closed;
    try {
      if (cause) throw cause;
      const lastAgentsStatus = await (await supervising).keep();
      if (lastAgentsStatus) environment.setExitStatus(lastAgentsStatus);
    } finally {
      environment.exitWithin(LAST_WORDS_MS);
    }
  });
}

async function readSetup(file: string | undefined, flags: FlagValues): Promise<Setup> {
  const { readConfigFile } = await import("../../agent/control/config/file.js");
  const { setupFromObject } = await import("../../agent/control/setup.js");
  const { document, origin } = withFlags(flags, file === undefined ? undefined : await readConfigFile(file));
  return setupFromObject(document, origin);
}

async function start(
  read: () => Promise<Setup>,
  flags: FlagValues,
  environment: Environment,
  supervision: Supervision,
): Promise<Agent> {
  const [{ Agent }, { Upgrades }, { LogOutput }] = await Promise.all([
    import("../../agent/control/agent.js"),
    import("../../agent/upgrade/upgrades.js"),
    import("../log-output.js"),
  ]);
  const succession = new Upgrades(supervision);
  try {
    const setup = await read();
    const output = new LogOutput(environment, setup.config.log_format);
    for (const idle of idleFlags(flags, setup.config)) output.log.warn(idle, "a flag has no effect");
    const agent = await Agent.start(setup, {
      log: output.log,
      control: true,
      reread: read,
      unwrittenLogLines: () => output.unwritten,
      succession,
    });
    if (!succession.inheritance) supervision.announceReadiness(output.log);
    return agent;
  } catch (error) {
    succession.refuse(error);
    throw error;
  }
}

/** A signal that comes during start-up takes effect once that has ended. */
function handleSignals(starting: Promise<Agent>, supervising: Promise<Supervision>, environment: Environment): void {
  // The action reports a failed start, and the agent logs its own failures.
  const later = (act: (agent: Agent) => Promise<unknown>) => () => void starting.then(act).catch(() => {});
  const on = (signal: NodeJS.Signals, act: (agent: Agent) => Promise<unknown>): void => {
    const routing = supervising.then(
      (supervision) => supervision.route(signal, later(act)),
      () => () => {},
    );
    environment.onSignal(signal, () => void routing.then((deliver) => deliver()));
  };
  supervising.then(
    (supervision) => supervision.whenOrphaned(later((agent) => agent.close())),
    () => {},
  );
  on("SIGHUP", (agent) => agent.reload());
  on("SIGUSR2", async (agent) => environment.stdout.write(await agent.metrics()));
  for (const signal of ["SIGTERM", "SIGINT"] as const)
    on(signal, (agent) => (agent.isDraining ? agent.close() : agent.drain()));
}
