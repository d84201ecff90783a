import type { Command } from "commander";
import { ask } from "../../agent/control/socket/client.js";
import { MAX_CONNECTIONS_LISTED } from "../../agent/control/socket/protocol.js";
import type { StreamInfo } from "../../agent/tcp/stream/stream.js";
import type { Environment } from "../environment.js";
import { formatSeconds } from "../format.js";
import { jsonOption, type ReportOptions, socketOption, wholeNumber } from "../options.js";
import { type Palette, paletteFor, printJson, printLines, printWarning, table } from "../terminal.js";

export function registerConns(program: Command, environment: Environment): void {
  program
    .command("conns")
    .description("list the engine's connections, as ss -ti does the kernel's")
    .option("-n, --limit <count>", "list at most this many", wholeNumber(MAX_CONNECTIONS_LISTED), 1000)
    .addOption(socketOption())
    .addOption(jsonOption())
    .addHelpText("after", "\nA kernel listener's connections are the kernel's: ss lists them.")
    .action(async ({ socket, json, limit }: ReportOptions & { limit: number }) => {
      const connections = await ask(socket, { command: "conns", limit });
      if (json) printJson(environment.stdout, connections);
      else printLines(environment.stdout, describe(connections, paletteFor(environment, environment.stdout)));
      if (connections.length === limit) printWarning(environment, `The list stops at --limit ${limit}.`);
    });
}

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
