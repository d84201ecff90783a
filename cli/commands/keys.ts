import { type Command, Option } from "commander";
import { TfoctlError } from "../../agent/base/error.js";
import type { KeyReport } from "../../agent/control/keys/schedule.js";
import { ask } from "../../agent/control/socket/client.js";
import type { Environment } from "../environment.js";
import { formatSeconds } from "../format.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { paletteFor, printJson, printLines, table } from "../terminal.js";

export function registerKeys(program: Command, environment: Environment): void {
  const keys = program.command("keys").description("create a fleet secret, and show or rotate the keys");
  keys
    .command("generate")
    .description("write a new fleet secret, with mode 0600")
    .argument("<file>", "where to write it; an existing file is never replaced")
    .addOption(jsonOption())
    .action((file: string, { json }: { json?: boolean }) => generate(file, json, environment));
  keys
    .command("show")
    .description("show the live keys' fingerprints and times, never the keys")
    .addOption(
      new Option("-c, --config <file>", "work them out from this configuration, with no agent").conflicts("socket"),
    )
    .addOption(socketOption())
    .addOption(jsonOption())
    .action(async ({ config, socket, json }: ReportOptions & { config?: string }) => {
      print(await (config === undefined ? ask(socket, { command: "keys" }) : keysOfFile(config)), json, environment);
    });
  keys
    .command("rotate")
    .description("replace a running agent's random key now; the previous one stays valid")
    .addOption(socketOption())
    .addOption(jsonOption())
    .action(async ({ socket, json }: ReportOptions) =>
      print(await ask(socket, { command: "rotate" }), json, environment),
    );
}

async function generate(file: string, json: boolean | undefined, environment: Environment): Promise<void> {
  const { generateSecretFile } = await import("../../agent/control/keys/files.js");
  const fingerprint = (await import("../../agent/control/keys/derive.js")).fingerprint(await generateSecretFile(file));
  if (json) return printJson(environment.stdout, { file, fingerprint });
  printLines(environment.stdout, [`Wrote a secret with the fingerprint ${fingerprint} to ${file}.`]);
  printLines(environment.stderr, ["Copy it to each host of the fleet, and name it as secret_file under [keys]."]);
}

async function keysOfFile(file: string): Promise<KeyReport> {
  const { readConfigFile } = await import("../../agent/control/config/file.js");
  const { checkConfig, readKeySource } = await import("../../agent/control/setup.js");
  const { keysAt, reportKeys } = await import("../../agent/control/keys/schedule.js");
  const { document, origin } = await readConfigFile(file);
  const source = await readKeySource(checkConfig(document, origin));
  if (source.kind !== "random") return reportKeys(keysAt(source, Date.now()));
  const problem = `${file} names no key file, so its keys are random and only a running agent has them.`;
  throw new TfoctlError("TFOCTL_RANDOM_KEYS", problem, "Leave out -c to ask the agent.");
}

function print(report: KeyReport, json: boolean | undefined, environment: Environment): void {
  if (json) printJson(environment.stdout, report);
  else printLines(environment.stdout, describe(report, paletteFor(environment, environment.stdout).bold));
}

function describe(report: KeyReport, bold: (text: string) => string): string[] {
  const { file, rotateEverySeconds, nextRotation, secrets } = report;
  const time = (iso?: string): string => iso?.replace(/\.\d+Z$/, "Z") ?? "-";
  const facts = [["Source", file ? `${report.source} ${file}` : "random, held in memory only"]];
  if (rotateEverySeconds)
    facts.push(["Rotation", `every ${formatSeconds(rotateEverySeconds)}, next at ${time(nextRotation)}`]);
  const derived = secrets.length > 0;
  const headings = ["KEY", "ROLE", "USE", "VALID UNTIL", ...(derived ? ["EPOCH", "SECRET"] : [])].map(bold);
  const rows = report.keys
    .toSorted((one, other) => (one.secret ?? 0) - (other.secret ?? 0) || (one.epoch ?? 0) - (other.epoch ?? 0))
    .map(({ fingerprint, role, issues, verifiesUntil, epoch, secret = 0 }) => [
      fingerprint,
      role,
      issues ? "issues" : "verifies",
      time(verifiesUntil),
      ...(derived ? [String(epoch), secrets[secret - 1]] : []),
    ]);
  return [...table(facts), "", ...table([headings, ...rows])];
}
