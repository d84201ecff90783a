import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { PassThrough, Writable } from "node:stream";
import { onTestFinished } from "vitest";
import { runProgram } from "../../cli/program.js";

/** A folder that lasts as long as the running test. */
export function scratchFolder() {
  const path = mkdtempSync(join(tmpdir(), "tfoctl-test-"));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return {
    path,
    at: (name) => join(path, name),
    write(name, content, mode = 0o600) {
      writeFileSync(join(path, name), content, { mode });
      return join(path, name);
    },
  };
}

/** Stands in for a process, and keeps what is written to it. */
export function fakeEnvironment({ terminal = false, variables = {} } = {}) {
  const outcome = { code: 0, stdout: "", stderr: "" };
  const output = (name) => {
    const write = (chunk, _encoding, done) => {
      outcome[name] += chunk;
      done();
    };
    return Object.assign(new Writable({ write }), { isTTY: terminal });
  };
  const environment = {
    stdin: new PassThrough(),
    stdout: output("stdout"),
    stderr: output("stderr"),
    variables,
    version: "0.0.0",
    onSignal: () => () => {},
    exitWithin: () => {},
    setExitStatus: (code) => {
      outcome.code = code;
    },
  };
  return { environment, outcome };
}

/** Runs a tfoctl command in this process, which spares the tests a start of Node for each. */
export async function runCommand(args, options?) {
  const { environment, outcome } = fakeEnvironment(options);
  await runProgram(args, environment);
  return outcome;
}
