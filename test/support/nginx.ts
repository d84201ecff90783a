import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Host } from "../../cli/lab/host.js";
import type { LabProcess } from "../../cli/lab/process.js";
import { GREETING } from "../../cli/lab/requests.js";

export interface NginxOptions {
  /** Arguments of `listen` directives, such as "127.0.0.1:8080" or "[::]:80 ipv6only=off fastopen=256". */
  readonly listen: readonly string[];
  /** More directives for the server block. */
  readonly server?: string;
  /** Served by name. "/" answers with GREETING. */
  readonly files?: Record<string, Uint8Array | string>;
  readonly cpu?: number;
}

export interface Nginx {
  readonly process: LabProcess;
  errorLog(): string;
}

/** Stock nginx with one worker and no access log. Resolves once it listens. */
export async function startNginx(host: Host, { listen, server = "", files = {}, cpu }: NginxOptions): Promise<Nginx> {
  const root = join(host.lab.folder, host.lab.uniqueName("nginx"));
  mkdirSync(root);
  for (const [name, content] of Object.entries(files)) writeFileSync(join(root, name), content);
  const temporaryPaths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${use};`);
  writeFileSync(
    join(root, "nginx.conf"),
    `daemon off; user root; worker_processes 1; worker_rlimit_nofile 20000; pid nginx.pid;
    error_log error.log notice;
    events { worker_connections 8192; multi_accept on; }
    http {
      access_log off; sendfile on; server_tokens off; ${temporaryPaths.join(" ")}
      server {
        ${listen.map((address) => `listen ${address};`).join(" ")}
        root ${root};
        location = / { return 200 ${JSON.stringify(GREETING)}; }
        ${server}
      }
    }`,
  );
  writeFileSync(join(root, "error.log"), "");
  const errorLog = () => readFileSync(join(root, "error.log"), "utf8");
  const process = host.spawn(["nginx", "-p", root, "-c", "nginx.conf"], { cpu });
  await process.until("nginx listened", () => /start worker process \d+/.test(errorLog()));
  return { process, errorLog };
}
