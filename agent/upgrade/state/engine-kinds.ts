import { SOURCE_BUCKETS, sourceIndex } from "../../abi/ledger.js";
import { AgeList } from "../../base/age-list.js";
import { BufferAccount } from "../../tcp/buffers/budget.js";
import { ByteQueue } from "../../tcp/buffers/byte-queue.js";
import { Connection, Deadlines } from "../../tcp/connection/connection.js";
import { TimeWait } from "../../tcp/connection/time-wait.js";
import { Timestamps } from "../../tcp/connection/timestamps.js";
import type { Engine } from "../../tcp/engine.js";
import { FlowId } from "../../tcp/flow-table.js";
import { Handshake } from "../../tcp/handshake/handshake.js";
import type { EngineListener } from "../../tcp/host.js";
import { Gauge, Listener } from "../../tcp/listener.js";
import { Cubic } from "../../tcp/loss/cubic.js";
import { HyStart } from "../../tcp/loss/hystart.js";
import { Recovery, Undo } from "../../tcp/loss/recovery.js";
import { RoundTrip } from "../../tcp/loss/round-trip.js";
import { Scoreboard, ScoreboardPool, SentSegment } from "../../tcp/loss/scoreboard.js";
import { Reassembly } from "../../tcp/receive/reassembly.js";
import { Receiver } from "../../tcp/receive/receiver.js";
import { Path } from "../../tcp/send/path.js";
import { MtuSearch } from "../../tcp/send/path-mtu.js";
import { Sender } from "../../tcp/send/sender.js";
import { ConnectionStream } from "../../tcp/stream/connection-stream.js";
import type { Acceptor } from "../../tcp/stream/stream.js";
import { Tcpct } from "../../tcp/tcpct/tcpct.js";
import { WideTimestamp } from "../../tcp/tcpct/wide-timestamp.js";
import { LinkHeader } from "../../wire/link.js";
import { type Memory, memoryOf } from "../../wire/memory.js";
import { copied, described, type Kinds } from "./graph.js";

/** What a connection holds a part of. The new engine adds its parts to a ledger of its own. */
const HELD_GAUGES = ["halfOpen", "pending", "connections", "transactions"] as const;

type Settings = Omit<EngineListener, "accept">;

/** A listener that was removed still needs its acceptor, for the handshakes that it began. */
export type AcceptorFor = (settings: Settings) => Acceptor;

interface SavedListener {
  readonly settings: Settings;
  readonly held: Record<string, number>;
}

function describeListener(listener: Listener): SavedListener {
  const { accept, ...settings } = listener.settings;
  return { settings, held: Object.fromEntries(HELD_GAUGES.map((name) => [name, listener[name].own])) };
}

function findListener({ settings, held }: SavedListener, engine: Engine, acceptorFor: AcceptorFor): Listener {
  const current = engine["core"].listeners[settings.slot];
  const listener =
    current?.settings.name === settings.name
      ? current
      : new Listener(engine["ledger"], { ...settings, accept: acceptorFor(settings) });
  for (const name of HELD_GAUGES) listener[name].add(held[name]);
  return listener;
}

/** All that a server's connection is made of, or refers to. */
export function engineKinds(engine: Engine, acceptorFor: AcceptorFor): Kinds {
  const core = engine["core"];
  const id = new FlowId();
  const connection = new Connection(core, id, undefined, 0);
  const noBytes = new Uint8Array(0);
  return {
    Connection: copied({
      type: Connection,
      blank: () => new Connection(core, id, undefined, 0),
      rebuilt: ["core", "older", "newer"],
    }),
    Deadlines: copied({
      type: Deadlines,
      blank: () => new Deadlines(connection),
      rebuilt: ["slot", "previous", "next"],
    }),
    TimeWait: copied({ type: TimeWait, blank: () => new TimeWait(connection), rebuilt: ["older", "newer"] }),
    Stream: copied({ type: ConnectionStream, blank: () => new ConnectionStream(connection) }),
    FlowId: copied({ type: FlowId, blank: () => new FlowId() }),
    LinkHeader: copied({ type: LinkHeader, blank: () => new LinkHeader(), added: ["hopLimit"] }),
    Handshake: copied({ type: Handshake, blank: () => new Handshake() }),
    Timestamps: copied({ type: Timestamps, blank: () => new Timestamps(0) }),
    Receiver: copied({ type: Receiver, blank: () => new Receiver() }),
    Reassembly: copied({ type: Reassembly, blank: () => new Reassembly() }),
    Sender: copied({ type: Sender, blank: () => new Sender(0) }),
    Path: copied({ type: Path, blank: () => new Path(core.mtu) }),
    MtuSearch: copied({ type: MtuSearch, blank: () => new MtuSearch(0) }),
    RoundTrip: copied({ type: RoundTrip, blank: () => new RoundTrip() }),
    Recovery: copied({ type: Recovery, blank: () => new Recovery(0) }),
    Undo: copied({ type: Undo, blank: () => new Undo() }),
    Cubic: copied({ type: Cubic, blank: () => new Cubic() }),
    HyStart: copied({ type: HyStart, blank: () => new HyStart(0) }),
    Scoreboard: copied({ type: Scoreboard, blank: () => new Scoreboard(core.scoreboards) }),
    SentSegment: copied({ type: SentSegment, blank: () => new SentSegment() }),
    AgeList: copied<AgeList<SentSegment>>({ type: AgeList, blank: () => new AgeList() }),
    Tcpct: copied({ type: Tcpct, blank: () => new Tcpct(false, noBytes, 32) }),
    WideTimestamp: copied({ type: WideTimestamp, blank: () => new WideTimestamp() }),
    ByteQueue: copied({ type: ByteQueue, blank: () => new ByteQueue(core.budget.sending) }),

    Chunk: described<Memory, Uint8Array>({
      type: { has: (value) => "view" in value && value.view instanceof DataView },
      describe: ({ bytes }) => bytes,
      find: (bytes) => memoryOf(new Uint8Array(bytes)),
    }),
    Listener: described({
      type: Listener,
      describe: describeListener,
      find: (saved) => findListener(saved, engine, acceptorFor),
    }),
    SourceGauge: described({
      type: Gauge,
      describe: (gauge) => ({ bucket: gauge["index"] - sourceIndex(0), own: gauge.own }),
      find: ({ bucket, own }) => {
        const gauge = new Gauge(engine["ledger"], sourceIndex(bucket % SOURCE_BUCKETS));
        gauge.add(own);
        return gauge;
      },
    }),
    BufferAccount: described({
      type: BufferAccount,
      describe: (account) => (account === core.budget.sending ? "sending" : "receiving"),
      find: (direction: "sending" | "receiving") => core.budget[direction],
    }),
    ScoreboardPool: described({ type: ScoreboardPool, describe: () => null, find: () => core.scoreboards }),
  };
}
