import { DEFAULT_CONFIG_FILE, DEFAULT_CONTROL_SOCKET } from "../agent/control/defaults.js";
import { EXIT_FAILURE, EXIT_USAGE } from "../cli/environment.js";
import { type Flag, flatten, type Outline } from "./outline.js";

const OVERVIEW = `tfoctl verifies TCP Fast Open cookies (RFC 7413) and TCP Cookie Transactions (RFC 6013) in XDP, and
answers a SYN flood there. A kernel listener, such as "tfoctl run --listen :80 --fast-open", turns Fast Open on in the
server that already listens there, and leaves TCP to the kernel. An engine listener ends TCP in the agent and passes
each connection to an upstream server; its traffic bypasses the host's firewall and tcpdump.
Hosts that share one secret accept each other's cookies.`;

/** Text that roff prints as it is. */
const literal = (text: string): string =>
  text.replaceAll("\\", "\\e").replaceAll("-", "\\-").replace(/^[.']/gm, "\\&$&");
const bold = (text: string): string => `\\fB${literal(text)}\\fR`;
const italic = (text: string): string => `\\fI${literal(text)}\\fR`;
const item = (term: string, meaning: string): string[] => [".TP", term, literal(meaning)];
const sentence = (text: string): string => literal(`${text[0].toUpperCase()}${text.slice(1)}.`);

function flagItem({ names, valueName, description }: Flag): string[] {
  return item(names.map(bold).join(", ") + (valueName ? ` ${italic(valueName)}` : ""), description);
}

function commandSection({ path, usage, description, operands, flags, notes }: Outline): string[] {
  return [
    `.SS ${literal(`${path.join(" ")} ${usage}`)}`,
    sentence(description),
    ...operands.flatMap((operand) => item(italic(operand.name), operand.description)),
    ...flags.filter(({ names }) => !names.includes("--help")).flatMap(flagItem),
    ...(notes ? [".PP", ".nf", literal(notes), ".fi"] : []),
  ];
}

export function manPage(program: Outline, version: string): string[] {
  const leaves = flatten(program).filter(({ commands }) => commands.length === 0);
  return [
    `.TH TFOCTL 8 "" "tfoctl ${version}"`,
    ".nh",
    ".ad l",
    ".SH NAME",
    `tfoctl \\- ${literal(program.description.replace(/\.$/, ""))}`,
    ".SH SYNOPSIS",
    `${bold("tfoctl")} ${italic("command")} [${italic("options")}]`,
    ".SH DESCRIPTION",
    literal(OVERVIEW),
    ...program.flags.flatMap(flagItem),
    ".SH COMMANDS",
    ...leaves.flatMap(commandSection),
    ".SH EXIT STATUS",
    ...item("0", "Success."),
    ...item(`${EXIT_FAILURE}`, "Failure."),
    ...item(`${EXIT_USAGE}`, "Bad usage, or a fault in the configuration or a key file."),
    ".SH ENVIRONMENT",
    ...item(bold("NO_COLOR"), "Turns colour off."),
    ".SH FILES",
    ...item(italic(DEFAULT_CONFIG_FILE), "The configuration."),
    ...item(italic(DEFAULT_CONTROL_SOCKET), "Where commands reach the agent."),
    ...item(italic("share/doc/tfoctl/"), "Under the installation's prefix: the manual, alert rules and a dashboard."),
    ".SH SEE ALSO",
    `${bold("tcp")}(7), ${bold("capabilities")}(7), ${bold("systemctl")}(1)`,
  ];
}
