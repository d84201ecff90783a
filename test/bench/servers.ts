import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { packageRoot } from "../../agent/base/package.js";
import { BpfObject } from "../../agent/linux/libbpf.js";
import { compileBpf } from "../../agent/xdp/compile.js";
import { subnetAddress } from "../../cli/lab/addresses.js";
import { startAgent } from "../../cli/lab/agent.js";
import type { Host, Port } from "../../cli/lab/host.js";
import type { Lab } from "../../cli/lab/lab.js";
import { addAddress } from "../../cli/lab/link.js";
import type { Network } from "../../cli/lab/network.js";
import type { LabProcess } from "../../cli/lab/process.js";
import { startNginx } from "../support/nginx.js";
import { CLIENT_CPU, type Contender, SERVER_CPU, type Stoppable } from "./harness.js";

const UPSTREAM_PORT_OFFSET = 4000;
const LISTEN_FLAGS = "backlog=4096 fastopen=1024";

export function programCommand(name: string, ...args: (string | number)[]): string[] {
  const file = fileURLToPath(new URL(`programs/${name}.js`, import.meta.url));
  return [process.execPath, "--expose-gc", file, ...args.map(String)];
}

/** Gives a program one line of orders, and returns its next line as JSON. */
export async function order(program: LabProcess, line: string) {
  program.stdout = "";
  program.child.stdin.write(`${line}\n`);
  await program.until(`an answer to "${line}"`, () => program.stdout.endsWith("\n"));
  return JSON.parse(program.stdout);
}

/** Several parts as one contender. They stop in reverse. */
export function together(...parts: Contender[]): Contender {
  return async (network, port) => {
    const started: Stoppable[] = [];
    for (const part of parts) started.unshift(await part(network, port));
    return {
      async stop() {
        for (const part of started) await part.stop();
      },
    };
  };
}

function nginxOn(address: (port: number) => string): Contender {
  return async ({ server, lab }, port) => {
    const directives = `tcp_nopush on; keepalive_requests 1000000; location /files/ { alias ${lab.folder}/; }`;
    const listen = [`${address(port)} ${LISTEN_FLAGS}`];
    return (await startNginx(server, { listen, server: directives, cpu: SERVER_CPU })).process;
  };
}

const upstreamOf = (port: number): string => `127.0.0.1:${port + UPSTREAM_PORT_OFFSET}`;

export const nginx = nginxOn(String);
export const upstreamNginx = nginxOn(upstreamOf);

export const haproxy: Contender = async ({ server, lab }, port) => {
  const configuration = `
global
  nbthread 1
  maxconn 4096
defaults
  mode tcp
  option tcp-smart-connect
  timeout connect 5s
  timeout client 30s
  timeout server 30s
listen front
  bind :${port}
  server upstream ${upstreamOf(port)}
`;
  const started = server.spawn(["haproxy", "-db", "-f", lab.writeFile("haproxy.cfg", configuration)], {
    cpu: SERVER_CPU,
  });
  await started.until("HAProxy listened", () => server.exec(["ss", "-Hltn", `sport = :${port}`]));
  return started;
};

/** The agent with one Fast Open listener and these further settings of it. */
export function agentWith(settings: (port: number) => string, topLevel = "") {
  return ({ server }: { server: Host }, port: number) =>
    startAgent(server, {
      toml: `${topLevel}\n[[listener]]\nlisten = ":${port}"\nfast_open = true\n${settings(port)}`,
      cpu: SERVER_CPU,
    });
}

export const upstreamSetting = (port: number): string => `upstream = "${upstreamOf(port)}"\n`;
export const tfoctlProxy = together(upstreamNginx, agentWith(upstreamSetting));

/** The same handler on the library or on node:net. */
export function nodeServer(
  stack: "tfoctl" | "node:net",
  handler: "answer" | "count" | "file" | "echo",
  secretFile = "",
) {
  return async ({ server }: { server: Host }, port: number): Promise<LabProcess> => {
    const started = server.spawn(programCommand("server", stack, handler, port, secretFile), {
      cpu: SERVER_CPU,
      cwd: server.lab.folder,
    });
    await started.untilOutput(/ready/);
    return started;
  };
}

export async function loadPeerPrograms(lab: Lab): Promise<BpfObject> {
  const path = join(lab.folder, "peers.o");
  await compileBpf(join(packageRoot, "test/bench/programs/peers.c"), path);
  const object = BpfObject.load(path);
  lab.defer(() => object.close());
  return object;
}

export function attach(object: BpfObject, program: string, { host, index }: Port): Stoppable {
  const link = host.inside(() => object.program(program).attachXdp(index, "native"));
  const forget = host.lab.defer(() => link.close());
  return {
    async stop() {
      forget();
      link.close();
    },
  };
}

/** Each holding process has its own source address, and stays under common limits on descriptors. */
export const HELD_BY_EACH = 10_000;

export async function startHolder({ client }: Network, index: number, port: number): Promise<LabProcess> {
  const source = 10 + index;
  addAddress(client.port, 4, subnetAddress(4, 0, source));
  const holder = client.spawn(programCommand("holder", port, source, HELD_BY_EACH), { cpu: CLIENT_CPU });
  await holder.untilOutput(/ready/);
  return holder;
}
