import type { Command } from "commander";
import type { UpstreamStatus } from "../../agent/control/health.js";
import type { KeyReport } from "../../agent/control/keys/schedule.js";
import { ask } from "../../agent/control/socket/client.js";
import type { ListenerStatus, Status } from "../../agent/control/status.js";
import { UPSTREAM_TROUBLES } from "../../agent/proxy/news.js";
import { type Environment, EXIT_FAILURE } from "../environment.js";
import { formatSeconds } from "../format.js";
import { jsonOption, type ReportOptions, socketOption } from "../options.js";
import { conditionOf, headline, isAccepted, isFallback, listCounts, sumOf } from "../status-view.js";
import { type Palette, paletteFor, printJson, printLines, table } from "../terminal.js";

export function registerStatus(program: Command, environment: Environment): void {
  program
    .command("status")
    .description("show a running agent; exits 0 only while it serves traffic")
    .addOption(socketOption())
    .addOption(jsonOption())
    .action(async ({ socket, json }: ReportOptions) => {
      const status = await ask(socket, { command: "status" });
      if (json) printJson(environment.stdout, status);
      else
        printLines(
          environment.stdout,
          describe(status, environment.version, paletteFor(environment, environment.stdout)),
        );
      if (status.state !== "serving") environment.setExitStatus(EXIT_FAILURE);
    });
}

function describe(status: Status, installed: string, palette: Palette): string[] {
  const { ok, failed, lastError } = status.reloads;
  const facts = [
    // The first release's agent reports none.
    [
      "Version",
      status.version === installed ? installed : `${status.version ?? "unknown"}; this command is ${installed}`,
    ],
    ["Process", `${status.pid}, XDP program ${status.programId}, MTU ${status.mtu}`],
    ["Keys", describeKeys(status.keys)],
    ["Reloads", `${ok} ok, ${failed} failed${lastError ? `; ${palette.red("the latest failed")}: ${lastError}` : ""}`],
    ...status.upstreams.map((upstream) => ["Upstream", describeUpstream(upstream, palette)]),
    ...status.listeners.flatMap((listener) => describeServer(listener, palette)),
    ...status.listeners.flatMap((listener) => describeExposure(listener, palette)),
    ["Drops", listCounts(status.drops, String).join(", ") || "none"],
  ];
  const headings = ["LISTENER", "UPSTREAM", "STATE", "CONNS", "SYNS", "TFO", "FELL BACK", "BAD COOKIES"].map(
    palette.bold,
  );
  const rows = status.listeners.map((listener) => row(listener, palette));
  return [headline(status, palette), ...table(facts), "", ...table([headings, ...rows], "lllrrrrr")];
}

function describeUpstream({ upstream, answer, answeredSecondsAgo }: UpstreamStatus, palette: Palette): string {
  if (answeredSecondsAgo === undefined) return `${upstream} has not been tried yet`;
  const trouble = UPSTREAM_TROUBLES[answer];
  return `${upstream} ${trouble ? palette.red(trouble) : "accepts connections"} (${formatSeconds(answeredSecondsAgo)} ago)`;
}

const FAST_OPEN_STATES = {
  adopted: "Fast Open turned on by tfoctl",
  own: "Fast Open turned on by the server",
  pending: "Fast Open about to be turned on",
};

function describeServer({ name, server, fastOpenEnabled }: ListenerStatus, palette: Palette): string[][] {
  if (!server) return [];
  const subject = `${name} ${server.names.join(", ") || "none"}`;
  if (server.fastOpen !== "off") return [["Server", `${subject}: ${FAST_OPEN_STATES[server.fastOpen]}`]];
  const off = (fastOpenEnabled ? palette.yellow : String)("Fast Open is off.");
  return [
    ["Server", `${subject}: ${off} ${server.reason}`],
    ...(fastOpenEnabled ? [["", palette.dim(server.remedy ?? "")]] : []),
  ];
}

function describeExposure({ name, whyUnprotected }: ListenerStatus, palette: Palette): string[][] {
  if (!whyUnprotected) return [];
  return [
    ["Warning", `${name} ${palette.red("is not protected.")} ${whyUnprotected.reason}`],
    ["", palette.dim(whyUnprotected.remedy)],
  ];
}

function describeKeys({ file, keys, nextRotation }: KeyReport): string {
  const dueIn = nextRotation && formatSeconds(Math.max(0, Date.parse(nextRotation) - Date.now()) / 1000);
  return `${keys[0].fingerprint} ${file ? `from ${file}` : "(random)"}, ${dueIn ? `rotates in ${dueIn}` : "fixed"}`;
}

function row(listener: ListenerStatus, palette: Palette): string[] {
  const inKernel = listener.mode === "kernel";
  const fastOpens = (include: (result: string) => boolean): string =>
    listener.fastOpenEnabled === false ? "off" : String(sumOf(listener.fastOpen, include));
  return [
    listener.name,
    listener.upstream ?? (inKernel ? "(kernel)" : "-"),
    conditionOf(listener, palette),
    inKernel ? "-" : String(listener.connections),
    String(sumOf(listener.syns)),
    fastOpens(isAccepted),
    fastOpens(isFallback),
    fastOpens((result) => result === "invalid_cookie"),
  ];
}
