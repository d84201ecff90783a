import { execFileSync } from "node:child_process";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import type { Host, Lab, LabProcess } from "../support/index.js";

/** Starts a program that has the library's exports, `once`, `require`, `text` (a stream's whole text) and `say` in scope. */
export function spawnProgram(host: Host, body: string, wrapper: readonly string[] = []): LabProcess {
  const source = `
    import { once } from "node:events";
    import { createRequire } from "node:module";
    import { connect, createConnection, createServer, enableFastOpen, TfoctlError } from "${pathToFileURL(`${packageRoot}/dist/agent/index.js`)}";
    const require = createRequire("${packageRoot}/");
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
export async function startProgram(host: Host, body: string, wrapper?: readonly string[]): Promise<LabProcess> {
  const program = spawnProgram(host, `${body}\nconsole.error("ready");`, wrapper);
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

export const WITHOUT_PRIVILEGE = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"];

/** Runs the body of an async function in a program, and gives what it returns. */
export type Evaluate = (body: string) => Promise<unknown>;

/** One program for many cases, which saves a start for each. They see what `prelude` declares. */
export async function startEvaluator(host: Host, prelude: string, wrapper?: readonly string[]): Promise<Evaluate> {
  const loop = `require("node:readline").createInterface(process.stdin).on("line", (line) => {
    const [id, body] = JSON.parse(line);
    eval("(async () => {" + body + "})()").then((value) => say({ id, value }), (error) => say({ id, thrown: error.stack }));
  });`;
  const program = await startProgram(host, `${prelude}\n${loop}`, wrapper);
  let count = 0;
  return async (body) => {
    const id = count++;
    const answer = () => saidBy(program).find((said) => said.id === id);
    program.child.stdin.write(`${JSON.stringify([id, body])}\n`);
    await program.until("the case ended", answer);
    expect(answer().thrown).toBeUndefined();
    return answer().value;
  };
}

/** The path of a key and its certificate, for the name "lab". */
export function makePem(lab: Lab): string {
  const pem = join(lab.folder, "server.pem");
  const request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=lab".split(" ");
  execFileSync("openssl", [...request, "-keyout", pem, "-out", pem], { stdio: "pipe" });
  return pem;
}

/** Source text that brings Node's network modules and a key into scope. */
export const preludeWith = (pem: string): string => `
  const [fs, net, tls, http, https, http2] = ["fs", "net", "tls", "http", "https", "http2"].map((name) => require(name));
  const pem = fs.readFileSync("${pem}");
  const keys = { key: pem, cert: pem };
  const trust = { ca: pem, servername: "lab" };
  const get = async (module, options) => text((await once(module.get(options), "response"))[0]);
  const ask = (session, path = "/") => text(session.request({ ":path": path }));`;
