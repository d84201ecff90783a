// npm runs this before it packs, and when it installs from git, so that the package carries its compiled code. It is
// JavaScript because nothing is compiled yet, and Windows has no shell.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";

const COMPILER = "node_modules/typescript/bin/tsc";

function runNode(...args) {
  // Standard output is npm's, for the tarball's name.
  const { status } = spawnSync(process.execPath, args, { stdio: ["ignore", 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

// npm hands its --global on to the install that should fetch the compiler, which then fetches nothing.
if (process.env.npm_config_global === "true" && !existsSync(COMPILER)) {
  console.error(
    'npm cannot build tfoctl during a global install. Pack it first: npm install -g "./$(npm pack --silent URL)"',
  );
  process.exit(1);
}

runNode(COMPILER);
// The BPF programs need Linux's headers, and run nowhere else.
if (process.platform === "linux") runNode("dist/cli/main.js", "build");
