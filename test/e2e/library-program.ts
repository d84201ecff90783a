import { pathToFileURL } from "node:url";
import { expect } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import type { Host, LabProcess } from "../support/index.js";

/** Starts a program that has the library's exports, `once`, `text` (a stream's whole text) and `say` in scope. */
export function spawnProgram(host: Host, body: string, wrapper: readonly string[] = []): LabProcess {
  const source = `
    import { once } from "node:events";
    import { connect, createServer, TfoctlError } from "${pathToFileURL(`${packageRoot}/dist/agent/index.js`)}";
    const text = async (stream) => Buffer.concat(await stream.toArray()).toString();
    const say = (value) => console.log(JSON.stringify(value));
    ${body}`;
  return host.spawn([
    ...wrapper,
    process.execPath,
    host.lab.writeFile(`${host.lab.uniqueName("program")}.mjs`, source),
  ]);
}

/** For a program that goes on running. */
export async function startProgram(host: Host, body: string): Promise<LabProcess> {
  const program = spawnProgram(host, `${body}\nconsole.error("ready");`);
  await program.untilOutput(/^ready$/m);
  return program;
}

export function saidBy({ stdout }: { stdout: string }) {
  return stdout
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

/** Runs a program, which must end by itself and without error, and gives what it said. */
export async function runProgram(host: Host, body: string, wrapper?: readonly string[]) {
  const outcome = await spawnProgram(host, body, wrapper).exited;
  expect(outcome).toMatchObject({ code: 0, stderr: "" });
  return saidBy(outcome);
}
