import { writeFileSync } from "node:fs";
import { cpus, release } from "node:os";
import { Argument, Command, InvalidArgumentError } from "commander";
import { messageOf } from "../../agent/base/error.js";
import type { Environment } from "../../cli/environment.js";
import { paletteFor, printLines } from "../../cli/terminal.js";
import { CLIENT_CPU, type Effort, type Row, SERVER_CPU } from "./harness.js";
import { renderTable, summarise } from "./report.js";
import { connections, proxy, unrelated } from "./rows/connections.js";
import { download, kernelDownload, proxyDownload, upload } from "./rows/download.js";
import { firstByte } from "./rows/first-byte.js";
import { busyFlood, flood } from "./rows/flood.js";
import { idleCpu, memory } from "./rows/idle.js";
import { loss } from "./rows/loss.js";
import { upgrade } from "./rows/upgrade.js";
import { xdpPaths } from "./rows/xdp-paths.js";

const ROWS: Row[] = [
  flood,
  busyFlood,
  connections,
  proxy,
  unrelated,
  download,
  proxyDownload,
  upload,
  kernelDownload,
  firstByte,
  upgrade,
  memory,
  loss,
  xdpPaths,
  idleCpu,
];

function upTo(most: number): (text: string) => number {
  return (text) => {
    if (/^[1-9]\d*$/.test(text) && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Give a whole number from 1 to ${most}.`);
  };
}

const program = new Command("bench")
  .addArgument(new Argument("[rows...]", "by default, all").choices(ROWS.map((row) => row.name)))
  .option("--quick", "one short round")
  .option("--rounds <count>", "runs of each contender (default: 5)", upTo(20))
  .option("--seconds <count>", "length of each run (default: 2)", upTo(30))
  .option("--only <text>", "run only the contenders whose names contain this", "")
  .option("--json <file>", "where the results go as JSON", "build/bench.json")
  .parse();
const { quick = false, rounds = quick ? 1 : 5, seconds = quick ? 1 : 2, only, json } = program.opts();
const effort: Effort = { quick, rounds, seconds, only };

const palette = paletteFor({ variables: process.env } as Environment, process.stdout);
const print = (...lines: string[]): void => printLines(process.stdout, lines);

async function runRow({ name, setup, run }: Row) {
  print("", `${palette.cyan(`[${name}]`)} ${palette.dim(setup)}`);
  try {
    const tables = (await run(effort)).map(summarise);
    print(...tables.flatMap((table) => renderTable(table, palette)));
    return { name, setup, tables };
  } catch (error) {
    print(`${palette.red("failed:")} ${messageOf(error)}`);
    process.exitCode = 1;
    return { name, setup, error: messageOf(error) };
  }
}

const machine = { cpu: cpus()[0].model, cores: cpus().length, kernel: release(), node: process.version };
print(
  `${machine.cpu}, ${machine.cores} cores, Linux ${machine.kernel}, Node ${machine.node}.`,
  `Medians and ranges of ${rounds} interleaved rounds; a ratio is the median of the rounds' ratios.`,
  `Servers are on core ${SERVER_CPU} and clients on core ${CLIENT_CPU}.`,
  "Links are veth pairs with MTU 1500, on which a sender's core also runs the receiver's XDP and TCP input.",
  "Linux's TCP uses CUBIC.",
);
const results: unknown[] = [];
for (const row of ROWS)
  if (program.args.length === 0 || program.args.includes(row.name)) results.push(await runRow(row));
writeFileSync(json, `${JSON.stringify({ machine, effort, rows: results }, null, 2)}\n`);
print("", `The same as JSON: ${json}`);
