import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { Family } from "../../cli/lab/addresses.js";
import type { Host } from "../../cli/lab/host.js";

export interface CurlOptions {
  readonly port: number;
  readonly family?: Family;
  readonly path?: string;
  readonly fastOpen?: boolean;
  /** HTTPS, trusting any certificate. */
  readonly tls?: boolean;
  readonly flags?: readonly string[];
}

export interface CurlResult {
  readonly exitCode: number | null;
  readonly status: number;
  readonly body: Buffer;
  readonly error: string;
  /** The client's kernel had a SYN's data acknowledged meanwhile, so run one client at a time to rely on this. */
  readonly synDataAcked: boolean;
}

/** One request by stock curl. */
export async function curl(client: Host, server: Host, options: CurlOptions): Promise<CurlResult> {
  const { port, family, path = "/", fastOpen, tls, flags = [] } = options;
  const output = join(client.lab.folder, client.lab.uniqueName("curl"));
  const fastOpens = () => client.kernelCounter("TcpExtTCPFastOpenActive");
  const before = fastOpens();
  const { code, stdout, stderr } = await client.run([
    ...["curl", "--disable", "--silent", "--show-error", "--noproxy", "*", "--max-time", "60"],
    ...["--output", output, "--write-out", "%{http_code}"],
    ...(fastOpen ? ["--tcp-fastopen"] : []),
    ...(tls ? ["--insecure"] : []),
    ...flags,
    `${tls ? "https" : "http"}://${server.endpoint(port, family)}${path}`,
  ]);
  const body = existsSync(output) ? readFileSync(output) : Buffer.alloc(0);
  rmSync(output, { force: true });
  return { exitCode: code, status: Number(stdout), body, error: stderr, synDataAcked: fastOpens() > before };
}
