import { execFile } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, test } from "vitest";
import { packageRoot } from "../../agent/base/package.js";
import { answerRequest, createNetwork, Lab, makeRequests, serve } from "../support/index.js";

const BUILD_LIMIT_MS = 240_000;
const NPM_INSTALL = ["npm", "install", "--prefer-offline", "--no-audit", "--no-fund"];
const PROGRAM = `import { createServer as createWebServer } from "node:http";
  import { connect, createServer, type ServerOptions, TfoctlError } from "tfoctl";
  const options: ServerOptions = { interface: "eth0", listen: ":80", fastOpen: true };
  console.log(createServer(options, createWebServer()).listening, typeof connect, TfoctlError.name);
  // @ts-expect-error
  const wrong: ServerOptions = { ...options, fastOpen: "yes" };`;

const COMMONJS_PROGRAM = `import net = require("node:net");
  import { createConnection, enableFastOpen, type FastOpenStatus, type Socket, TfoctlError } from "tfoctl";
  const widen = (socket: Socket): net.Socket => socket;
  const server = net.createServer((socket) => socket.end("hello")).listen("socket");
  enableFastOpen(server).then(({ code }: FastOpenStatus) => {
    console.log(code, TfoctlError.name);
    createConnection("socket").on("close", () => server.close()).pipe(process.stdout);
  });
  // @ts-expect-error
  const wrong = () => enableFastOpen(80);`;

let lab: Lab;
let tarball: string;
const at = (...names) => join(lab.folder, ...names);
const run = async (cwd, [program, ...args]: string[], env = {}) =>
  (await promisify(execFile)(program, args, { cwd, env: { ...process.env, ...env } })).stdout;

function compile(folder: string, module: string, file: string, source: string) {
  writeFileSync(join(folder, file), source);
  const tools = join(packageRoot, "node_modules");
  const flags = `--strict --module ${module} --target es2022 --types node ${file} --typeRoots`.split(" ");
  return run(folder, [join(tools, ".bin/tsc"), ...flags, join(tools, "@types")]);
}

/** Packing rebuilds dist/, which other tests are using, so it happens in a copy. */
async function copyCheckout(copy) {
  const list = ["git", "-c", "safe.directory=*", "ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  for (const name of (await run(packageRoot, list)).split("\0")) {
    if (name && existsSync(join(packageRoot, name))) cpSync(join(packageRoot, name), join(copy, name));
  }
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"];
  for (const step of [["init"], ["add", "."], ["commit", "-m", "Copy"]]) await run(copy, [...git, ...step]);
  symlinkSync(join(packageRoot, "node_modules"), join(copy, "node_modules"));
}

async function installTarballGlobally() {
  tarball = at("source", (await run(at("source"), ["npm", "pack", "--silent"])).trim());
  await run(lab.folder, [...NPM_INSTALL, "--global", "--prefix", at("global"), tarball]);
}

async function installFromGit() {
  mkdirSync(at("project"));
  writeFileSync(at("project/package.json"), "{}");
  await run(at("project"), [...NPM_INSTALL, `git+file://${at("source")}`]);
}

beforeAll(async () => {
  lab = new Lab();
  await copyCheckout(at("source"));
  await Promise.all([installTarballGlobally(), installFromGit()]);
  // A server's PATH, with no compiler on it.
  mkdirSync(at("bin"));
  symlinkSync(process.execPath, at("bin/node"));
  symlinkSync((await run("/", ["sh", "-c", "command -v ip"])).trim(), at("bin/ip"));
}, BUILD_LIMIT_MS);
afterAll(() => lab?.close());

describe.concurrent.each([
  ["the tarball, installed globally", "global/lib", "global/bin/tfoctl"],
  ["a git URL, installed in a project", "project", "project/node_modules/.bin/tfoctl"],
])("%s", (_, project, command) => {
  const withoutCompiler = () => ({ PATH: at("bin"), CLANG: "clang" });

  test("runs the demo with no compiler", async ({ expect }) => {
    const { tfoctl } = JSON.parse(await run("/", [at(command), "demo", "--json"], withoutCompiler()));
    expect(tfoctl.calm.fastOpen).toMatchObject({ answered: 20, fastOpened: 20 });
  });

  test("serves Fast Open with no compiler", async ({ expect, onTestFinished }) => {
    const network = await createNetwork();
    onTestFinished(() => network.lab.close());
    await serve(network.server, { address: "127.0.0.1", port: 8080 }, answerRequest);
    const flags = "run --interface eth0 --listen :80 --upstream 127.0.0.1:8080 --fast-open --socket control.sock";
    const options = { env: withoutCompiler(), cwd: network.lab.folder };
    await network.server.spawn([at(command), ...flags.split(" ")], options).untilOutput(/"serving"/);
    expect(await makeRequests(network, { port: 80, fastOpen: true, count: 3 })).toMatchObject({ fastOpened: 2 });
  });

  test("carries the BPF object and its source, and no path of the machine that built it", async ({ expect }) => {
    const root = at(project, "node_modules/tfoctl");
    const files = readdirSync(root, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name).slice(root.length + 1))
      .filter((name) => !name.startsWith("node_modules/"));
    const sources = readdirSync(join(packageRoot, "bpf"), { recursive: true })
      .filter((name) => /\.[ch]$/.test(name))
      .map((name) => `bpf/${name}`);
    expect(files).toEqual(expect.arrayContaining([...sources, expect.stringMatching(/^dist\/bpf\/front-\w+\.o$/)]));
    const paths = [packageRoot, lab.folder, "_cacache"];
    expect(files.filter((name) => paths.some((path) => readFileSync(join(root, name)).includes(path)))).toEqual([]);
    // Only now, since a build makes and removes folders among those files.
    await expect(run("/", [at(command), "build"], withoutCompiler())).rejects.toThrow(/clang was not found/);
  });

  test("has types that a strict program compiles against, and the program runs", async ({ expect }) => {
    await compile(at(project), "nodenext", "program.mts", PROGRAM);
    expect(await run(at(project), [process.execPath, "program.mjs"])).toBe("false function TfoctlError\n");
  });
});

// The system is only pretended: npm is told which to install for, and the program finds it in `process`.
test.concurrent.for([
  ["darwin", "arm64", "node16"],
  ["win32", "x64", "nodenext"],
])("it installs for %s on %s, and CommonJS compiles with %s and runs", async ([os, cpu, module], { expect }) => {
  mkdirSync(at(os));
  writeFileSync(at(os, "package.json"), "{}");
  // npm checks a package's own "os" against the real system, so that is looked at below.
  await run(at(os), [...NPM_INSTALL, `--os=${os}`, `--cpu=${cpu}`, "--ignore-scripts", tarball]);
  const { packages } = JSON.parse(readFileSync(at(os, "package-lock.json"), "utf8"));
  expect(Object.keys(packages).filter((name) => packages[name].os && !packages[name].optional)).toEqual([]);
  expect(packages["node_modules/tfoctl"].hasInstallScript).toBeUndefined();
  expect(readdirSync(at(os, "node_modules/@koromix"))).toEqual([`koffi-${os}-${cpu}`]);
  await compile(at(os), module, "program.cts", COMMONJS_PROGRAM);
  writeFileSync(at(os, "pretend.cjs"), `Object.defineProperty(process, "platform", { value: "${os}" });`);
  const said = await run(at(os), [process.execPath, "--require", "./pretend.cjs", "program.cjs"]);
  expect(said).toBe("unsupported TfoctlError\nhello");
});

test("the installed tarball can add the service's files", async ({ expect }) => {
  const installer = at("global/lib/node_modules/tfoctl/packaging/system-files");
  await run("/", [installer, "install"], { PREFIX: at("global"), SYSCONFDIR: at("etc") });
  const unit = readFileSync(at("global/lib/systemd/system/tfoctl.service"), "utf8");
  expect(unit).toContain(`ExecStart=${at("global/bin/tfoctl")} run --config ${at("etc/tfoctl/tfoctl.toml")}`);
});

test("a global install from git, which npm cannot build, says what to do", async ({ expect }) => {
  const install = run("/", [...NPM_INSTALL, "--global", "--prefix", at("failed"), `git+file://${at("source")}`]);
  await expect(install).rejects.toThrow(/Pack it first/);
});
