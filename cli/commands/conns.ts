import { type Command, Option } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import { MAX_CONNECTIONS_LISTED, type Where } from "../../agent/control/socket/protocol.js";
import { UsageError } from "../../agent/control/usage-error.js";
import type { StreamInfo } from "../../agent/tcp/stream/stream.js";
import { type Environment, EXIT_FAILURE } from "../environment.js";
import { formatSeconds, plural } from "../format.js";
import { jsonOption, type ReportOptions, socketOption, wholeNumber } from "../options.js";
import { fromOption, listenersAt, noListenerAt, portOption, whereOf } from "../selection.js";
import { type Palette, paletteFor, printJson, printLines, printWarning, table } from "../terminal.js";

const MORE_HELP = `
A kernel listener's connections are the kernel's: ss lists them, and ss -K
resets them.

Examples:
  tfoctl conns --port 443
  tfoctl conns --from 192.0.2.0/24 --kill`;

interface Options extends ReportOptions, Where {
  readonly limit: number;
  readonly kill?: boolean;
}

export function registerConns(program: Command, environment: Environment): void {
  program
    .command("conns")
    .description("list the engine's connections, as ss -ti does the kernel's")
    .option("-n, --limit <count>", "list at most this many", wholeNumber(MAX_CONNECTIONS_LISTED), 1000)
    .addOption(portOption())
    .addOption(fromOption())
    .addOption(new Option("--kill", "reset all that --port and --from select").conflicts("limit"))
    .addOption(socketOption())
    .addOption(jsonOption())
    .addHelpText("after", MORE_HELP)
    .action((options: Options) => (options.kill ? kill : list)(options, environment));
}

async function list(options: Options, environment: Environment): Promise<void> {
  const { socket, json, limit } = options;
  const where = whereOf(options);
  const connections = await ask(socket, where ? { command: "conns_where", limit, where } : { command: "conns", limit });
  if (json) printJson(environment.stdout, connections);
  else printLines(environment.stdout, describe(connections, paletteFor(environment, environment.stdout)));
  if (connections.length === limit) printWarning(environment, `The list stops at --limit ${limit}.`);
  if (where) await warnOfUnseen(socket, where, environment);
}

async function kill(options: Options, environment: Environment): Promise<void> {
  const where = whereOf(options);
  if (!where) {
    const remedy = "Choose connections with --port or --from. --from ::/0 chooses them all.";
    throw new UsageError("TFOCTL_USAGE", "--kill needs a selection.", remedy);
  }
  const report = await ask(options.socket, { command: "kill", where });
  if (options.json) printJson(environment.stdout, report);
  else printLines(environment.stdout, [`Reset ${plural(report.reset, "connection")}.`]);
  const reached = await warnOfUnseen(options.socket, where, environment);
  if (!reached && report.reset === 0) environment.setExitStatus(EXIT_FAILURE);
}

/** Says what the selection names and the engine cannot see. Returns whether it names any engine listener. */
async function warnOfUnseen(socket: string, where: Where, environment: Environment): Promise<boolean> {
  const listeners = listenersAt(await ask(socket, { command: "status" }), where);
  const inKernel = listeners.filter(({ mode }) => mode === "kernel").map(({ name }) => name);
  if (listeners.length === 0) printWarning(environment, noListenerAt(where));
  if (inKernel.length > 0) {
    const filter = [where.port && `sport = :${where.port}`, where.from && `dst ${bracketed(where.from)}`];
    const remedy = `\`ss -t ${filter.filter(Boolean).join(" ")}\` lists them, and -K resets them.`;
    printWarning(
      environment,
      `The connections of ${inKernel.join(", ")} are the kernel's, and are left out. ${remedy}`,
    );
  }
  return listeners.length > inKernel.length;
}

/** As ss wants an IPv6 prefix. */
const bracketed = (prefix: string): string => (prefix.includes(":") ? `'[${prefix}]'` : prefix);

function describe(connections: readonly StreamInfo[], palette: Palette): string[] {
  const headings = ["STATE", "RECV-Q", "SEND-Q", "LOCAL", "PEER", "OPENED", "AGE"].map(palette.bold);
  const rows = connections.map((each) => [
    each.state,
    String(each.receiveQueue),
    String(each.sendQueue),
    each.local,
    each.remote,
    each.opened,
    isLive(each) ? formatSeconds(each.ageMs / 1000) : "-",
  ]);
  const [heading, ...lines] = table([headings, ...rows], "lrrlllr");
  return [
    heading,
    ...connections.flatMap((each, index) => [
      lines[index],
      ...(isLive(each) ? [palette.dim(`    ${details(each)}`)] : []),
    ]),
  ];
}

/** In TIME-WAIT the engine keeps no measurements. */
function isLive({ state }: StreamInfo): boolean {
  return state !== "TIME-WAIT";
}

function details(info: StreamInfo): string {
  const rounded = (value: number): number => Number(value.toFixed(3));
  const fields = {
    rto: Math.round(info.rtoMs),
    rtt: `${rounded(info.rttMs)}/${rounded(info.rttVarianceMs)}`,
    mss: info.mss,
    pmtu: info.pathMtu,
    cwnd: Math.round(info.congestionWindow),
    snd_wnd: info.sendWindow,
    rcv_wnd: info.receiveWindow,
    bytes_sent: info.bytesSent,
    bytes_received: info.bytesReceived,
    retrans: info.retransmits,
  };
  return [...info.options, info.congestionControl, ...Object.entries(fields).map((field) => field.join(":"))].join(" ");
}
