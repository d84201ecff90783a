import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { listLegacyTables } from "../../linux/xtables.js";
import { codeOf } from "../os-error.js";
import type { ListenerSetup } from "../setup.js";
import { type Finding, note, ok, warn } from "./finding.js";

const RULES_SHOWN = 3;

export interface Chain {
  /** Such as "inet filter input". */
  readonly name: string;
  /** A base chain that sees packets on their way to a local socket. */
  readonly inbound: boolean;
  readonly dropsByDefault: boolean;
  readonly rules: readonly string[];
}

export async function checkFirewall(listeners: readonly ListenerSetup[] | undefined): Promise<Finding[]> {
  const legacy = [...new Set(listLegacyTables()?.map(({ name }) => name))];
  const findings = await listRuleset().then(
    (ruleset) => judgeChains(parseChains(ruleset), listeners),
    (error) => {
      const [why, remedy] =
        codeOf(error) === "ENOENT"
          ? ["nft is not installed", "Install nftables."]
          : ["nft failed", "Run this with sudo."];
      return [note("firewall", `The firewall's rules were not read: ${why}.`, remedy)];
    },
  );
  if (legacy.length === 0) return findings;
  const summary = `Legacy iptables has tables (${legacy.join(", ")}), which engine listeners bypass as well.`;
  return [...findings, note("firewall", summary, "Read their rules with: iptables-legacy-save")];
}

async function listRuleset(): Promise<string> {
  const options = { env: { PATH: `${process.env.PATH}:/usr/sbin:/sbin` }, maxBuffer: 64 << 20, timeout: 20_000 };
  return (await promisify(execFile)("nft", ["--terse", "--stateless", "list", "ruleset"], options)).stdout;
}

/** Reads `nft list ruleset`, whose text is what an operator will recognise when it is quoted back. */
export function parseChains(ruleset: string): Chain[] {
  return [...ruleset.matchAll(/^table (\S+ \S+) \{[^\n]*\n(.*?)^\}/gms)].flatMap(([, table, chains]) =>
    [...chains.matchAll(/^\tchain (\S+) \{[^\n]*\n(.*?)^\t\}/gms)].map(([, chain, body]) => ({
      name: `${table} ${chain}`,
      inbound: /^\s*type \w+ hook (ingress|prerouting|input) /m.test(body),
      dropsByDefault: /; policy drop;/.test(body),
      rules: body.match(/(?<=^\t\t)(?!type |comment )\S.*/gm) ?? [],
    })),
  );
}

/** With no listeners to go by, it assumes an engine listener on an unknown port. */
export function judgeChains(chains: readonly Chain[], listeners: readonly ListenerSetup[] | undefined): Finding[] {
  const ports = listeners?.filter(({ mode }) => mode === "engine").map(({ binding }) => binding.port);
  const findings = ports?.length === 0 ? [] : bypassedRules(chains, ports ?? []);
  return findings.length > 0 ? findings : [ok("firewall", "No nftables rule is bypassed.")];
}

function bypassedRules(chains: readonly Chain[], ports: readonly number[]): Finding[] {
  const active = chains.filter((chain) => chain.inbound && (chain.dropsByDefault || chain.rules.length > 0));
  if (active.length === 0) return [];
  const names = active.map(({ name, dropsByDefault }) => `${name}${dropsByDefault ? " (policy drop)" : ""}`);
  const about = chains.flatMap(({ rules }) => rules.filter((rule) => ports.some((port) => namesPort(rule, port))));
  const quoted = about.length > 0 ? ` Rules about their ports: ${quote(about)}.` : "";
  const remedy = 'Repeat what you need of them in allow and deny, or use mode = "kernel", which keeps the firewall.';
  return [warn("firewall", `Engine listeners bypass the nftables chains ${names.join(", ")}.${quoted}`, remedy)];
}

function namesPort(rule: string, port: number): boolean {
  const listed = /\b(?:tcp|th) dport (\{[^}]*\}|[\d-]+)/.exec(rule)?.[1] ?? "";
  return [...listed.matchAll(/(\d+)(?:-(\d+))?/g)].some(
    ([, low, high = low]) => port >= Number(low) && port <= Number(high),
  );
}

function quote(rules: readonly string[]): string {
  const shown = rules.slice(0, RULES_SHOWN).map((rule) => `\`${rule}\``);
  return [...shown, ...(rules.length > RULES_SHOWN ? [`${rules.length - RULES_SHOWN} more`] : [])].join(", ");
}
