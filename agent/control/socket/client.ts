import { connect } from "node:net";
import { TfoctlError } from "../../base/error.js";
import { codeOf, reasonOf } from "../os-error.js";
import { UsageError } from "../usage-error.js";
import type { Reply, Request, Results, TraceEvent } from "./protocol.js";

const ANSWER_TIMEOUT_MS = 20_000;
const UNHURRIED: readonly Request["command"][] = ["stop", "trace", "trace_where", "upgrade"];

export interface AskOptions {
  /** Hangs up; the promise then rejects. */
  readonly signal?: AbortSignal;
  /** Reading waits for a promise that this returns. */
  onEvent?(event: TraceEvent): void | Promise<void>;
}

/** Sends one request to a running agent, and gives its result or throws its error. */
export async function ask<Asked extends Request>(
  path: string,
  request: Asked,
  { signal, onEvent }: AskOptions = {},
): Promise<Results[Asked["command"]]> {
  const socket = connect({ path, signal }).setEncoding("utf8");
  if (!UNHURRIED.includes(request.command)) {
    socket.setTimeout(ANSWER_TIMEOUT_MS, () => socket.destroy(noAnswer(path, "did not answer in time")));
  }
  socket.write(`${JSON.stringify(request)}\n`);
  for await (const reply of repliesOf(socket, path)) {
    if ("result" in reply) return reply.result as Results[Asked["command"]];
    if ("event" in reply) {
      await onEvent?.(reply.event);
      continue;
    }
    const { code, problem, remedy, usage } = reply.error;
    throw new (usage ? UsageError : TfoctlError)(code, problem, remedy);
  }
  throw noAnswer(path, "hung up without an answer");
}

async function* repliesOf(chunks: AsyncIterable<string>, path: string): AsyncIterable<Reply> {
  let unfinished = "";
  try {
    for await (const chunk of chunks) {
      const lines = chunk.split("\n");
      lines[0] = unfinished + lines[0];
      unfinished = lines.pop() ?? "";
      for (const line of lines) yield parseReply(line);
    }
  } catch (error) {
    throw error instanceof TfoctlError ? error : explain(error, path);
  }
}

function parseReply(line: string): Reply {
  const reply = JSON.parse(line);
  if (reply?.result === undefined && !reply?.event && !reply?.error?.problem) throw new SyntaxError("Not a reply");
  return reply;
}

function noAnswer(path: string, what: string): TfoctlError {
  const remedy = "It may be busy, stopped or frozen: try again, and look at its process and its log.";
  return new TfoctlError("TFOCTL_NO_ANSWER", `The agent at ${path} ${what}.`, remedy);
}

function explain(error: unknown, path: string): TfoctlError {
  const elsewhere = "name its control_socket with --socket PATH.";
  if (error instanceof SyntaxError) {
    return new TfoctlError(
      "TFOCTL_NO_AGENT",
      `What answers at ${path} is not tfoctl.`,
      `To reach an agent, ${elsewhere}`,
    );
  }
  switch (codeOf(error)) {
    case "ENOENT":
    case "ENOTDIR":
    case "ECONNREFUSED":
      return new TfoctlError(
        "TFOCTL_NO_AGENT",
        `No agent is running at ${path}.`,
        `Start one with \`tfoctl run\`, or ${elsewhere}`,
      );
    case "EACCES":
      return new TfoctlError(
        "TFOCTL_NOT_PERMITTED",
        `Only the agent's own user may use ${path}.`,
        "Run this with sudo.",
      );
    default:
      return noAnswer(path, `did not answer: ${reasonOf(error)}`);
  }
}
