import { execFileSync } from "node:child_process";
import { packageRoot } from "../../agent/base/package.js";

/** Runs a target with these variables. It does not rebuild dist/, which other tests are using. */
export function make(target: string, variables: Record<string, string>): string {
  const settings = Object.entries(variables).map(([name, value]) => `${name}=${value}`);
  // Some administrators' umask; the service's user must be able to read what is installed all the same.
  const command = ["-c", 'umask 077 && exec make "$@"', "make", "--silent", "--old-file=build", target, ...settings];
  return execFileSync("sh", command, { cwd: packageRoot, encoding: "utf8" });
}
