import { UsageError } from "../agent/control/usage-error.js";

const REMEDIES: readonly (readonly [words: readonly string[], remedy: string])[] = [
  [
    ["start", "serve", "up"],
    "`tfoctl run` runs the agent in the foreground. `systemctl start tfoctl` starts the service.",
  ],
  [["restart"], "`tfoctl reload` applies a changed configuration. `systemctl restart tfoctl` restarts the service."],
  [["enable"], "`systemctl enable --now tfoctl` starts the service, now and at each boot."],
  [["disable"], "`systemctl disable --now tfoctl` stops the service, now and at each boot."],
  [["log", "logs"], "The agent logs to standard error. `journalctl -u tfoctl` shows the service's log."],
  [["test", "validate", "configtest"], "`tfoctl check` tests a configuration, and `tfoctl probe` a server."],
  [["kill"], "`tfoctl conns --kill` resets connections. `tfoctl stop --now` ends the agent."],
  [["version"], "`tfoctl --version` prints the version."],
];

/** For the commands of other daemons, where the nearest spelling of ours would mean something else. */
export function refuseOtherWords(command: string | undefined): void {
  const remedy = REMEDIES.find(([words]) => words.includes(command ?? ""))?.[1];
  if (remedy) throw new UsageError("TFOCTL_USAGE", `There is no command "${command}".`, remedy);
}
