import { Metrics } from "../../../cli/lab/agent.js";
import { GREETING } from "../../../cli/lab/requests.js";
import type { Guest } from "./guest.js";

const METRICS_ENDPOINT = "127.0.0.1:9413";

/** Debian's nginx under its own unit. "/" answers with GREETING, and PUT and GET work under /files/. */
export async function startGuestNginx(guest: Guest, listen: readonly string[]): Promise<void> {
  await guest.writeFile(
    "/etc/nginx/sites-enabled/default",
    `server {
      ${listen.map((address) => `listen ${address};`).join(" ")}
      access_log off;
      send_timeout 600s;
      location = / { return 200 ${JSON.stringify(GREETING)}; }
      location /files/ { root /var/lib/nginx; dav_methods PUT; client_max_body_size 0; }
    }`,
  );
  await guest.run("install -d -o www-data /var/lib/nginx/files; systemctl restart nginx");
}

/** The agent under its unit. */
export class GuestAgent {
  constructor(readonly guest: Guest) {}

  /** `toml` is a whole configuration but for the metrics' endpoint, which is added. */
  async configure(toml: string): Promise<void> {
    await this.guest.writeFile("/etc/tfoctl/tfoctl.toml", `metrics.listen = "${METRICS_ENDPOINT}"\n${toml}`);
  }

  /** Runs `systemctl VERB tfoctl`, and throws with the agent's log if that fails. */
  async systemctl(verb: string): Promise<void> {
    await this.guest.run(`systemctl ${verb} tfoctl || { journalctl --no-pager -n 40 -o cat -u 'tfoctl*'; exit 1; }`);
  }

  log(): Promise<string> {
    return this.guest.run("journalctl --no-pager -o cat -u tfoctl");
  }

  /** By HTTP, since starting Node takes seconds under emulation. */
  async metrics(): Promise<Metrics> {
    // On a busy machine, emulation can outlast the agent's deadline for a client.
    const fetch = `curl --silent --show-error --fail --retry 3 --retry-all-errors http://${METRICS_ENDPOINT}/metrics`;
    return new Metrics(await this.guest.run(fetch));
  }

  async metric(name: string, labels?: Record<string, string>): Promise<number> {
    return (await this.metrics()).sum(name, labels);
  }

  async status() {
    return JSON.parse((await this.guest.attempt("tfoctl status --json")).output);
  }
}

export async function startGuestAgent(guest: Guest, toml: string): Promise<GuestAgent> {
  const agent = new GuestAgent(guest);
  await agent.configure(toml);
  // Emulation on a busy machine can outlast systemd's patience. The package's test leaves the warm-up on.
  const slow = "[Service]\nTimeoutStartSec=300\nEnvironment=TFOCTL_WARM_UP=0\n";
  await guest.writeFile("/etc/systemd/system/tfoctl.service.d/slow.conf", slow);
  await guest.run("systemd-sysusers; systemctl daemon-reload");
  await agent.systemctl("restart");
  return agent;
}
