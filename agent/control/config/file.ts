import { dirname, resolve } from "node:path";
import { parse, TomlError } from "smol-toml";
import { readTextFile } from "../text-file.js";
import { UsageError } from "../usage-error.js";
import type { KeyPath, Origin } from "./faults.js";
import { TomlLines } from "./toml-lines.js";

export interface ConfigFile {
  /** Parsed, and not yet checked. */
  readonly document: Record<string, unknown>;
  readonly origin: Origin;
}

export async function readConfigFile(file: string): Promise<ConfigFile> {
  const { text } = await readTextFile(file, "configuration file", "Create it, or name another with -c FILE.");
  let lines: TomlLines | undefined;
  const locate = (path: KeyPath): string => {
    lines ??= new TomlLines(text);
    const line = lines.lineOf(path);
    return line === undefined ? file : `${file}:${line}`;
  };
  return { document: parseToml(text, file), origin: { directory: dirname(resolve(file)), locate } };
}

function parseToml(text: string, file: string): Record<string, unknown> {
  try {
    return parse(text, { maxDepth: 16, unsafeKeyBehaviour: "throw" });
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    // The parser's message goes on to quote the text, which would show a secret file that was given by mistake.
    const reason = error.message.split("\n")[0].replace("Invalid TOML document: ", "");
    const line = text.split("\n")[error.line - 1] ?? "";
    const key = /^\s*([\w.-]{1,31})\s*[=:]/.exec(line)?.[1];
    const problem = `${file}:${error.line}: ${key ?? "this line"} is not valid TOML: ${reason}.`;
    throw new UsageError("TFOCTL_BAD_CONFIG", problem, remedyFor(line, reason));
  }
}

function remedyFor(line: string, reason: string): string {
  if (/[\u2018\u2019\u201c\u201d]/.test(line)) return "Replace the curly quotes with straight ones.";
  if (reason.includes("redefine")) return "Give each key once. Each listener has its own heading, [[listener]].";
  return 'Write each setting as key = value, with text in quotes: drain_timeout = "30s".';
}
