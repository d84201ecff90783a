// The types that CommonJS sees. Node can `require` the ES module itself, but TypeScript's "node16" setting cannot.
import type * as tfoctl from "./index.js" with { "resolution-mode": "import" };

export type * from "./index.js" with { "resolution-mode": "import" };
export declare const connect: typeof tfoctl.connect;
export declare const createConnection: typeof tfoctl.createConnection;
export declare const createServer: typeof tfoctl.createServer;
export declare const enableFastOpen: typeof tfoctl.enableFastOpen;
export declare const TfoctlError: typeof tfoctl.TfoctlError;
export type TfoctlError = tfoctl.TfoctlError;
