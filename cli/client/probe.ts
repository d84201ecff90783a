import { UsageError } from "../../agent/control/usage-error.js";
import { isUnroutable, resolveHost } from "../../agent/library/connect.js";
import { type ProbeReport, probe } from "../../agent/library/probe.js";
import { formatEndpoint } from "../../agent/wire/address.js";
import { type Environment, EXIT_FAILURE } from "../environment.js";
import { paletteFor, printJson, printLines } from "../terminal.js";
import { describeProbe } from "./probe-report.js";
import { explained, parseTarget, type Target, type TargetFlags } from "./target.js";

export interface ProbeFlags extends TargetFlags {
  readonly tcpct?: boolean;
  readonly data?: string;
  readonly json?: boolean;
}

const ESCAPES: Record<string, string> = { r: "\r", n: "\n", t: "\t", "\\": "\\" };

function payloadOf({ host, port }: Target, text: string | undefined): Buffer {
  if (text === "") throw new UsageError("TFOCTL_USAGE", "--data is empty.", "Give the SYN something to carry.");
  if (text === undefined) {
    const lines = [
      "HEAD / HTTP/1.1",
      `Host: ${formatEndpoint(host, port)}`,
      "User-Agent: tfoctl-probe",
      "Connection: close",
    ];
    return Buffer.from(`${lines.join("\r\n")}\r\n\r\n`);
  }
  const unescaped = Buffer.from(text)
    .toString("latin1")
    .replace(/\\(?:x([\da-fA-F]{2})|([rnt\\]))/g, (_, hex, letter) =>
      hex ? String.fromCharCode(Number.parseInt(hex, 16)) : ESCAPES[letter],
    );
  return Buffer.from(unescaped, "latin1");
}

async function probeFirstRoutable(target: Target, flags: ProbeFlags): Promise<ProbeReport> {
  const { host, family, port, timeoutMs } = target;
  const request = { port, timeoutMs, tcpct: flags.tcpct ?? false, data: payloadOf(target, flags.data) };
  let lastError: unknown;
  for (const address of await resolveHost(host, family)) {
    try {
      return await probe({ ...request, address });
    } catch (error) {
      if (!isUnroutable(error)) throw error;
      lastError = error;
    }
  }
  throw lastError;
}

export async function runProbe(text: string, flags: ProbeFlags, environment: Environment): Promise<void> {
  const report = await probeFirstRoutable(parseTarget(text, flags, environment), flags).catch((error) => {
    throw explained(error, text);
  });
  if (flags.json) printJson(environment.stdout, report);
  else printLines(environment.stdout, describeProbe(report, paletteFor(environment, environment.stdout)));
  if (report.verdict !== "works") environment.setExitStatus(EXIT_FAILURE);
}
