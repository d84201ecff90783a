import { UPSTREAM_ANSWERS } from "../../proxy/news.js";
import type { RefusalCounts } from "../client-limit.js";
import { EXPOSURE_CAUSES } from "../protection/exposure.js";
import type { ListenerStatus, Status } from "../status.js";

export interface Snapshot {
  readonly status: Status;
  readonly refusals: Readonly<Record<"control" | "metrics", RefusalCounts>>;
  readonly droppedLogLines: Readonly<Record<"rate_limit" | "unwritable", number>>;
}

/** The values of the labels, in order, and then the number. */
type Sample = readonly [...string[], number];

export interface Metric {
  readonly name: string;
  readonly help: string;
  readonly labels: readonly string[];
  samples(snapshot: Snapshot): Sample[];
}

export interface MetricSamples {
  readonly name: string;
  readonly help: string;
  readonly type: "counter" | "gauge";
  readonly samples: readonly { readonly labels: Readonly<Record<string, string>>; readonly value: number }[];
}

type Counts = Readonly<Record<string, number>>;

function single(name: string, help: string, read: (status: Status) => number | boolean): Metric {
  return { name, help, labels: [], samples: ({ status }) => [[Number(read(status))]] };
}

function by(label: string, name: string, help: string, read: (snapshot: Snapshot) => Counts): Metric {
  return { name, help, labels: [label], samples: (snapshot) => Object.entries(read(snapshot)) };
}

function perListener(name: string, help: string, read: (listener: ListenerStatus) => number | boolean): Metric {
  const samples = ({ status }: Snapshot) => status.listeners.map((each): Sample => [each.name, Number(read(each))]);
  return { name, help, labels: ["listener"], samples };
}

function perListenerBy(label: string, name: string, help: string, read: (listener: ListenerStatus) => Counts): Metric {
  const samples = ({ status }: Snapshot) =>
    status.listeners.flatMap((each) => Object.entries(read(each)).map((entry): Sample => [each.name, ...entry]));
  return { name, help, labels: ["listener", label], samples };
}

const TRAFFIC: readonly Metric[] = [
  perListenerBy("answered_by", "tfoctl_syns_total", "SYNs, by who answered them.", (each) => each.syns),
  perListenerBy("result", "tfoctl_fast_open_total", "SYNs that tried Fast Open, by result.", (each) => each.fastOpen),
  perListenerBy("event", "tfoctl_xdp_events_total", "Cookie checks and replies made in XDP.", (each) => each.events),
  perListener("tfoctl_connections", "Connections that the engine serves.", (each) => each.connections),
  perListener("tfoctl_pending_fast_opens", "Fast opens that count against max_pending.", (each) => each.pending),
  perListener(
    "tfoctl_half_open_connections",
    "Ordinary handshakes that await their last ACK.",
    (each) => each.halfOpen,
  ),
  perListener("tfoctl_tcpct_transactions", "TCPCT accelerated opens in progress.", (each) => each.transactions),
  perListener("tfoctl_under_pressure", "1 while a flood makes XDP answer SYNs itself.", (each) => each.underPressure),
  perListenerBy("cause", "tfoctl_unprotected", "1 for the cause by which a flood would reach the kernel.", (each) =>
    Object.fromEntries(EXPOSURE_CAUSES.map((cause) => [cause, Number(cause === each.whyUnprotected?.cause)])),
  ),
  perListener("tfoctl_fast_open_paused", "1 while handshake loss pauses Fast Open.", (each) => each.fastOpenPaused),
  by("reason", "tfoctl_drops_total", "Packets and connections dropped, by reason.", ({ status }) => status.drops),
  {
    name: "tfoctl_upstream_last_answer",
    help: "1 for the way in which an upstream answered the latest attempt to connect, and 0 for the others.",
    labels: ["upstream", "answer"],
    samples: ({ status }) =>
      status.upstreams.flatMap(({ upstream, answer }) =>
        UPSTREAM_ANSWERS.map((each): Sample => [upstream, each, Number(each === answer)]),
      ),
  },
];

const ENGINE: readonly Metric[] = [
  by("event", "tfoctl_engine_events_total", "Events in the TCP engine.", ({ status }) => status.engineEvents),
  by(
    "ring",
    "tfoctl_ring_overruns_total",
    "Frames lost to a full rx ring or an empty fill ring.",
    ({ status }) => status.ringOverruns,
  ),
  single("tfoctl_engine_flows", "Flows that the engine holds, in any state.", ({ usage }) => usage.flows),
  single("tfoctl_engine_closing_flows", "Flows that outlive their application.", ({ usage }) => usage.closing),
  single("tfoctl_engine_time_wait_flows", "Flows in TIME-WAIT.", ({ usage }) => usage.timeWait),
  single("tfoctl_buffer_bytes", "The part of buffer_memory in use.", ({ usage }) => usage.bufferBytes),
  single("tfoctl_frames_in_flight", "Frames that wait for the driver to send them.", (status) => status.framesInFlight),
];

const AGENT: readonly Metric[] = [
  {
    name: "tfoctl_info",
    help: "1 for each interface. The labels say how the agent is attached, and let hosts compare their first secret.",
    labels: ["interface", "xdp_mode", "key_source", "secret_fingerprint"],
    samples: ({ status }) =>
      status.interfaces.map(({ name, xdpMode }) => [
        name,
        xdpMode,
        status.keys.source,
        status.keys.secrets[0] ?? "",
        1,
      ]),
  },
  single("tfoctl_serving", "1 while traffic is served.", (status) => status.state === "serving"),
  by("result", "tfoctl_reloads_total", "Reloads, by result.", ({ status: { reloads } }) => ({
    ok: reloads.ok,
    failed: reloads.failed,
  })),
  single("tfoctl_last_reload_successful", "0 if the latest reload failed.", ({ reloads }) => !reloads.lastError),
  single("tfoctl_key_rotations_total", "Changes of the key that issues cookies.", (status) => status.rotations),
  {
    name: "tfoctl_clients_refused_total",
    help: "Clients that the control socket or the metrics server turned away.",
    labels: ["server", "reason"],
    samples: ({ refusals }) =>
      Object.entries(refusals).flatMap(([server, counts]) =>
        Object.entries(counts).map((each): Sample => [server, ...each]),
      ),
  },
  by("reason", "tfoctl_log_lines_dropped_total", "Log lines that were not written.", (each) => each.droppedLogLines),
];

// prom-client's own set samples the event loop every 10 ms, and an idle agent must stay idle.
const PROCESS: readonly Metric[] = [
  single("process_cpu_seconds_total", "User and system CPU time.", () => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1e6;
  }),
  single("process_resident_memory_bytes", "Resident memory.", () => process.memoryUsage.rss()),
  single("process_start_time_seconds", "When the process started, in Unix time.", () =>
    Math.round(performance.timeOrigin / 1000),
  ),
];

export const METRICS: readonly Metric[] = [...TRAFFIC, ...ENGINE, ...AGENT, ...PROCESS];

export function sampleMetrics(snapshot: Snapshot): MetricSamples[] {
  return METRICS.map(({ name, help, labels, samples }) => ({
    name,
    help,
    type: name.endsWith("_total") ? "counter" : "gauge",
    samples: samples(snapshot).map((sample) => ({
      labels: Object.fromEntries(labels.map((label, index) => [label, String(sample[index])])),
      value: Number(sample.at(-1)),
    })),
  }));
}
