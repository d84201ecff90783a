import { z } from "zod";
import { MAX_HOOKS } from "../../abi/hooks.js";
import { MAX_LISTENERS } from "../../abi/ledger.js";
import { MAX_FLOWS, MAX_QUEUES } from "../../abi/settings.js";
import type { Acceptor } from "../../tcp/stream/stream.js";
import { parsePrefix } from "../../wire/address.js";
import { DEFAULT_CONTROL_SOCKET } from "../defaults.js";
import { parseBinding, parseDuration, parseSize, parseUpstream, splitHostPort } from "./values.js";

// Each setting has one message, the remedy, whichever of its checks fails. Values keep the spelling of the file, so
// that a checked configuration can be printed and read again.

const text = (error: string, isValid: (value: string) => unknown) =>
  z.string({ error }).trim().refine(isValid, { error });

const flag = (fallback: boolean) => z.boolean({ error: "Write true or false, without quotes." }).default(fallback);

function count(min: number, max: number) {
  const error = `Write a whole number from ${min} to ${max}, without quotes.`;
  return z.int({ error }).min(min, { error }).max(max, { error });
}

/** The first choice is the default. */
function choice<const Choices extends readonly [string, ...string[]]>(...choices: Choices) {
  const error = `Write ${new Intl.ListFormat("en-GB", { type: "disjunction" }).format(choices.map((each) => `"${each}"`))}.`;
  const trimmed = z.string({ error }).trim();
  return trimmed.pipe(z.enum(choices, { error })).prefault(choices[0]);
}

function within(parse: (text: string) => number | undefined, min: string, max: string) {
  return (value: string) => Number(parse(value)) >= Number(parse(min)) && Number(parse(value)) <= Number(parse(max));
}

function duration(fallback: string, min: string, max: string) {
  const error = `Write a duration from "${min}" to "${max}" with its unit (ms, s, m, h or d), such as "${fallback}".`;
  return text(error, within(parseDuration, min, max)).default(fallback);
}

const path = text("Write a path in quotes.", (value) => value !== "" && !value.includes("\0"));

const prefixes = z
  .array(text('Write an address or a CIDR prefix, such as "192.0.2.0/24" or "2001:db8::/32".', parsePrefix), {
    error: 'Write a list, such as ["192.0.2.0/24", "2001:db8::/32"].',
  })
  .default([]);

const table = <Shape extends z.ZodRawShape>(header: string, shape: Shape) =>
  z.strictObject(shape, { error: `Write it as a table, under the heading ${header}.` });

const UPSTREAM_FORMS = 'Write "HOST:PORT", such as "127.0.0.1:8080" or "[::1]:8080", or "unix:/run/app.sock".';

const tcpct = table("[listener.tcpct]", {
  enabled: flag(true),
  in_always: flag(false),
  extend_ts: z.literal([32, 64, 128], { error: "Write 32, 64 or 128, without quotes." }).default(32),
  syn_ack_data_limit: count(0, 1220).default(0),
  max_transactions: count(1, MAX_FLOWS).default(256),
});

/** Every IPv4 host takes this much (RFC 9293 section 3.7.1), and a SYN cookie records no less. */
const MIN_MSS = 536;

const sharedSettings = (pressure: { synRate: number; halfOpen: number }) => ({
  fast_open: flag(false),
  max_pending: count(1, MAX_FLOWS).default(1024),
  max_pending_per_source: count(1, MAX_FLOWS).default(64),
  syn_data: choice("deliver", "safe-http"),
  syn_cookies: choice("auto", "always"),
  pressure_syn_rate: count(1, 100_000_000).default(pressure.synRate),
  pressure_half_open: count(1, MAX_FLOWS).default(pressure.halfOpen),
  mss: count(MIN_MSS, 65_495).optional(),
  allow: prefixes,
  deny: prefixes,
  allow_file: path.optional(),
  deny_file: path.optional(),
});

/** 80, "80" and "*:80" all become ":80", so that the listener has one name. */
function withColon(value: unknown): unknown {
  const port = ["number", "string"].includes(typeof value) ? /^\s*(?:\*:)?(\d+)\s*$/.exec(String(value)) : null;
  return port ? `:${port[1]}` : value;
}

const listen = z.preprocess(
  withColon,
  text(
    'Write a port from 1 to 65535, as in ":443", or one unicast address: "192.0.2.10:443", "[2001:db8::1]:443".',
    parseBinding,
  ),
);

const engineListener = table("[[listener]]", {
  listen,
  mode: z.literal("engine").default("engine"),
  /** The library gives a function. */
  upstream: z.union([text(UPSTREAM_FORMS, parseUpstream), z.custom<Acceptor>((value) => typeof value === "function")], {
    error: UPSTREAM_FORMS,
  }),
  proxy_protocol: choice("off", "v1", "v2"),
  ...sharedSettings({ synRate: 5000, halfOpen: 512 }),
  cookieless: flag(false),
  reset_hold: duration("10s", "0s", "1h"),
  early_response: flag(true),
  max_connections: count(1, MAX_FLOWS).default(100_000),
  user_timeout: duration("2m", "1s", "24h"),
  keep_alive: duration("2m", "0s", "24h"),
  tcpct: tcpct.optional(),
});

const KERNEL_PRESSURE = { synRate: 10_000, halfOpen: 1024 };

const kernelListener = table("[[listener]]", {
  listen,
  mode: z.literal("kernel"),
  ...sharedSettings(KERNEL_PRESSURE),
  fill_syn_queue: flag(true),
  adopt: flag(true),
});

const mode = choice("engine", "kernel").unwrap().optional();

/** The defaults that depend on other keys. Whoever lowers a threshold of pressure means SYN cookies to begin there. */
function withImpliedKeys(given: Record<string, unknown>): unknown {
  const mode = given.mode ?? (given.upstream === undefined ? "kernel" : "engine");
  const isBelow = (value: unknown, usual: number): boolean => typeof value === "number" && value < usual;
  const lowered =
    isBelow(given.pressure_syn_rate, KERNEL_PRESSURE.synRate) ||
    isBelow(given.pressure_half_open, KERNEL_PRESSURE.halfOpen);
  return { ...(mode === "kernel" && lowered && { fill_syn_queue: false }), ...given, mode };
}

const listener = z
  .looseObject({ mode }, { error: "Write it as a table, under the heading [[listener]]." })
  .transform(withImpliedKeys)
  .pipe(z.discriminatedUnion("mode", [engineListener, kernelListener]));

const keys = table("[keys]", {
  secret_file: path.optional(),
  key_file: path.optional(),
  rotate_every: text(
    'Write whole seconds from "1s" to "365d" with a unit (s, m, h or d), such as "12h".',
    (value) => within(parseDuration, "1s", "365d")(value) && Number(parseDuration(value)) % 1000 === 0,
  ).default("12h"),
});

const metrics = table("[metrics]", {
  listen: text('Write "ADDRESS:PORT", such as "127.0.0.1:9413".', splitHostPort).optional(),
});

const INTERFACES = `Name a network interface, such as "eth0", or a list of up to ${MAX_HOOKS}; \`ip link\` lists them.`;
const interfaceName = text(INTERFACES, (name) => /^[^\s/:\0]{1,15}$/.test(name));
const WORKERS = `Write "auto", or a number from 1 to ${MAX_QUEUES} without quotes.`;
const LISTENERS = `Give from 1 to ${MAX_LISTENERS} listeners, each under its own heading [[listener]], with two brackets.`;

export const configSchema = z.strictObject({
  interface: z
    .union(
      [interfaceName, z.array(interfaceName).min(1, { error: INTERFACES }).max(MAX_HOOKS, { error: INTERFACES })],
      { error: INTERFACES },
    )
    .optional(),
  xdp_mode: choice("auto", "native", "generic"),
  zero_copy: flag(false),
  workers: z
    .union([text(WORKERS, (value) => value === "auto").transform(() => "auto" as const), count(1, MAX_QUEUES)], {
      error: WORKERS,
    })
    .default("auto"),
  buffer_memory: text(
    'Write a size from "1MiB" to "64GiB" with its unit, such as "512MiB".',
    within(parseSize, "1MiB", "64GiB"),
  ).default("512MiB"),
  control_socket: path.default(DEFAULT_CONTROL_SOCKET),
  drain_timeout: duration("30s", "0s", "24h"),
  log_level: choice("info", "debug", "warn", "error"),
  log_format: choice("auto", "text", "json"),
  keys: keys.prefault({}),
  metrics: metrics.prefault({}),
  listener: z
    .array(listener, { error: LISTENERS })
    .min(1, { error: LISTENERS })
    .max(MAX_LISTENERS, { error: LISTENERS }),
});

export type EngineListenerConfig = z.output<typeof engineListener>;
export type KernelListenerConfig = z.output<typeof kernelListener>;
export type ListenerConfig = EngineListenerConfig | KernelListenerConfig;
/** A checked configuration with its defaults, spelled as in the file. */
export type Config = z.output<typeof configSchema>;

/** The keys of each table, by its dotted name. */
export const KNOWN_KEYS: Readonly<Record<string, readonly string[]>> = {
  "": Object.keys(configSchema.shape),
  keys: Object.keys(keys.shape),
  metrics: Object.keys(metrics.shape),
  listener: Object.keys({ ...engineListener.shape, ...kernelListener.shape }),
  "listener.tcpct": Object.keys(tcpct.shape),
};

export const isKernelListenerKey = (key: string): boolean => key in kernelListener.shape;
