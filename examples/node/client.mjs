// Decides, settles, and reads the usage stream and the ledger.
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

const KEY = "node-example";

const proto = fileURLToPath(new URL("../../proto/weir/v1/weir.proto", import.meta.url));
const service = /** @type {grpc.ServiceDefinition} */ (loadSync(proto, { defaults: true })["weir.v1.Weir"]);
const Weir = grpc.makeClientConstructor(service, "Weir");
const weir = new Weir(process.argv[2] ?? "127.0.0.1:8081", grpc.credentials.createInsecure());

/** @param {string} method @param {object} request @returns {Promise<any>} */
const call = (method, request) => promisify(weir[method].bind(weir))(request);

const stream = weir.WatchUsage({ attributes: { api_key: KEY } }, { deadline: Date.now() + 30_000 });
const updates = stream[Symbol.asyncIterator]();
await updates.next(); // The first update says that watching has begun.

const attributes = { api_key: KEY, endpoint: "/v1/candles", rows_requested: "500" };
const decision = await call("Decide", { domain: "credits", attributes });
if (!decision.allowed) throw new Error(`refused: ${decision.message}`);
console.log("reserved", decision.cost);

const report = { domain: "credits", receipt: decision.receipt, status: 200, measures: { rows: 100 } };
console.log("settled", (await call("Settle", report)).cost);

for await (const update of updates) {
  for (const event of update.events) console.log("event", event.route, event.cost);
  if (update.events.at(-1)?.settlement) break;
}
stream.cancel();

if (process.env.WEIR_ADMIN_TOKEN) {
  const metadata = new grpc.Metadata();
  metadata.set("authorization", `Bearer ${process.env.WEIR_ADMIN_TOKEN}`);
  let credits = 0n; // This plan's costs are whole numbers.
  // A real consumer keeps `update.cursor`, starts from it next time, and skips ids that it has seen.
  for await (const update of weir.ReadLedger({ domain: "credits", cursor: "" }, metadata)) {
    for (const record of update.records) credits += BigInt(record.usage?.cost ?? 0);
  }
  console.log(`ledger ${credits}`);
}
weir.close();
