import { answerBytesFor, serverCloses } from "../workers/rehearsal/script.js";
import { Socket } from "./socket.js";

/** Enough for every way in which a made-up connection ends. */
const MOST_SPECIMENS = 20;
/** As long as these live, V8 keeps the code that it compiled for their shapes. */
const specimens: object[] = [];

function ignore(): void {}

/** Applications write both buffers and strings. */
function answer(this: Socket, { length }: Buffer): void {
  if (serverCloses(length)) this.end(Buffer.alloc(answerBytesFor(length)));
  else this.write(" ".repeat(answerBytesFor(length)));
}

/** Takes the application's place while the engine warms up. */
export function answerMadeUpClient(socket: Socket): void {
  if (specimens.length < MOST_SPECIMENS) specimens.push(new Socket.Handler(socket));
  socket.on("error", ignore).on("data", answer);
}
