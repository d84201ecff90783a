import { type Flag, flatten, type Outline, type Value } from "./outline.js";

const INTERFACES = "command ls /sys/class/net";

const quote = (text: string): string => `'${text.replaceAll("'", `'\\''`)}'`;
const namesOf = (commands: readonly Outline[]): string => commands.map(({ name }) => name).join(" ");

function bashOffer(value: Value): string {
  if (value === "file") return "files=1";
  return `words="${value === "interface" ? `$(${INTERFACES})` : value.join(" ")}"`;
}

/** Patterns for "COMMAND:PREVIOUS WORD:CURRENT WORD". */
function bashCases({ path, flags, operands, commands }: Outline): string[] {
  const command = `"${path.join(" ")}"`;
  const allFlags = bashOffer(flags.flatMap(({ names }) => names));
  const operand = commands.length > 0 ? bashOffer([namesOf(commands)]) : operands[0] && bashOffer(operands[0].value);
  return [
    ...flags.flatMap(({ names, value }) =>
      value ? [`${names.map((name) => `${command}:${name}:*`).join("|")}) ${bashOffer(value)} ;;`] : [],
    ),
    ...(operand
      ? [`${command}:*:-*) ${allFlags} ;;`, `${command}:*) ${operand} ;;`]
      : [`${command}:*) ${allFlags} ;;`]),
  ];
}

export function bashCompletion(program: Outline): string[] {
  const commands = flatten(program);
  return [
    "_tfoctl() {",
    "  local command=tfoctl word words='' files=''",
    `  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do`,
    '    case "$command $word" in',
    `      ${commands.map(({ path }) => `"${path.join(" ")}"`).join("|")}) command+=" $word" ;;`,
    "    esac",
    "  done",
    '  case "$command:$3:$2" in',
    ...commands.flatMap(bashCases).map((line) => `    ${line}`),
    "  esac",
    "  if [[ $files ]]; then",
    "    compopt -o default",
    "  else",
    '    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$2")',
    "  fi",
    "}",
    "complete -F _tfoctl tfoctl",
  ];
}

const zshText = (text: string): string => text.replace(/[[\]:\\]/g, "\\$&");

function zshValue(name: string, value: Value): string {
  if (typeof value === "string") return `:${zshText(name)}:${value === "file" ? "_files" : "_net_interfaces"}`;
  return `:${zshText(name)}:${value.length > 0 ? `(${value.join(" ")})` : " "}`;
}

function zshFlag({ names, valueName = "", value, description, repeatable }: Flag): string[] {
  const rest = `[${zshText(description)}]${value ? zshValue(valueName, value) : ""}`;
  return names.map((name) => `${repeatable ? "*" : `(${names.join(" ")})`}${name}${rest}`);
}

function zshFunction({ path, flags, operands, commands }: Outline): string[] {
  const self = `_${path.join("_")}`;
  const specs = [...flags.flatMap(zshFlag), ...operands.map(({ name, value }) => zshValue(name, value))];
  const parse = `  _arguments ${specs.map(quote).join(" \\\n    ")}`;
  if (commands.length === 0) return [`${self}() {`, parse, "}"];
  return [
    `${self}() {`,
    "  local context state state_descr line",
    `  local -a known=(${commands.map(({ name, description }) => quote(`${name}:${description}`)).join(" ")})`,
    `${parse} ': :->command' '*:: :->rest' && return`,
    "  case $state in",
    "    command) _describe command known ;;",
    `    rest) (( $+functions[${self}_$words[1]] )) && ${self}_$words[1] ;;`,
    "  esac",
    "}",
  ];
}

export function zshCompletion(program: Outline): string[] {
  return ["#compdef tfoctl", ...flatten(program).flatMap(zshFunction), '_tfoctl "$@"'];
}

function fishValue(value: Value): string {
  if (value === "file") return "-F";
  return `-a ${quote(value === "interface" ? `(${INTERFACES})` : value.join(" "))}`;
}

function fishLines({ path, flags, operands, commands }: Outline): string[] {
  const conditions = path.slice(1).map((name) => `__fish_seen_subcommand_from ${name}`);
  if (commands.length > 0) conditions.push(`not __fish_seen_subcommand_from ${namesOf(commands)}`);
  const flagLine = ({ names, value, description }: Flag): string => {
    const spellings = names.map((name) => name.replace(/^--?/, (dashes) => (dashes === "-" ? "-s " : "-l ")));
    const takes = value ? ` ${value === "file" ? "-r" : "-x"} ${fishValue(value)}` : "";
    return `${spellings.join(" ")}${takes} -d ${quote(description)}`;
  };
  return [
    ...commands.map(({ name, description }) => `-a ${name} -d ${quote(description)}`),
    ...flags.map(flagLine),
    ...operands.map(({ value }) => fishValue(value)),
  ].map((line) => `complete -c tfoctl -n ${quote(conditions.join("; and "))} ${line}`);
}

export function fishCompletion(program: Outline): string[] {
  return ["complete -c tfoctl -f", ...flatten(program).flatMap(fishLines)];
}
