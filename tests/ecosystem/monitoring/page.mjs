// Drives the status page in Chromium. Arguments: its URL, the admin token, where to put a screenshot.
import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, token, screenshot] = process.argv.slice(2);
const HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>";
const executablePath = process.env.CHROMIUM ?? execSync("command -v chromium").toString().trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
const page = await browser.newPage({ viewport: { width: 1240, height: 900 } });
const surprises = [];
page.on("dialog", (dialog) => surprises.push(dialog.message()));
page.on("pageerror", (error) => surprises.push(error.message));
page.on("request", (request) => request.url().startsWith(url) || surprises.push(request.url()));
const shows = (selector, text) => page.locator(selector, { hasText: text }).first().waitFor();

async function ask(domain, attributes, times) {
  const entries = Object.entries(attributes).map(([key, value]) => ({ key, value }));
  const body = JSON.stringify({ domain, descriptors: [{ entries }] });
  for (let call = 0; call < times; call++) await fetch(`${url}json`, { method: "POST", body });
}

for (const [round, times] of [10, 25, 40, 15].entries()) {
  await ask("per-key", { api_key: "sk-in-clear" }, times);
  await ask("credits", { api_key: "k", endpoint: "/v1/status" }, 30 - 5 * round);
  const seconds = async () => (await (await fetch(`${url}status/totals`)).json()).domains[0].rates.length;
  for (const before = await seconds(); (await seconds()) === before;) await page.waitForTimeout(50);
}
await page.goto(url);
const line = await page.locator(".domain", { hasText: "per-key" }).locator("polyline.allowed").getAttribute("points");
assert.ok(new Set(line.split(" ").map((point) => point.split(",")[1])).size > 1, "it opens with history");
await ask("users", { user: HOSTILE, endpoint: "/a" }, 3);
await ask("users", { user: "u", endpoint: "/b" }, 2);
await ask("nowhere", { user: "u" }, 1);
await shows(".domain", "60 allowed · 30 refused");
await shows(".domain", "2 unmatched");
await shows("#unknown", "all allowed: 1");
await shows("#trouble", "unknown key `limtis`");

assert.equal(await page.locator("#heaviest tr").count(), 0);
await page.fill("#token", "wrong");
await shows("#heaviest-note", "missing or wrong");
await page.fill("#token", token);
await shows("#heaviest td", "user=<script>alert(1)</script>");

await page.click("#heaviest td:has-text('<script>')");
await shows("#found tr", /life\s*3\s*100\s*97/);
await page.selectOption("#subject-domain", "credits");
await page.fill("#subject", "apikey=k");
await page.click("#find button");
await shows("#found", "did you mean `api_key`?");
await page.fill("#subject", "api_key=k");
await page.click("#find button");
await shows("#found p", "tier=pro");
await shows("#found tr", /\d{4}-\d\d-\d\d\s*900\s*90\s*0/);

await page.selectOption("#domain", "users");
await page.fill("#attributes", `user=${HOSTILE}\nendpoint = /a\n`);
for (const _ of [1, 2]) {
  await Promise.all([page.waitForResponse(`${url}status/explain`), page.click("#explain button")]);
  await shows("#explanation", "4 of 100 used");
}
await shows("#explanation", HOSTILE);
await page.selectOption("#domain", "json-rpc");
await page.fill("#attributes", "");
await page.fill("#request", 'POST /v2/k\ncontent-type: application/json\n\n{"method": "eth_call", "params": ["é"]}');
await page.click("#explain button");
await shows("#explanation", "(from body method)");
await shows("#explanation", "cost 26");
await page.click("summary:has-text('credits')");
await shows("details pre", "cost 10 + 2 * paid_rows");

assert.equal(await page.locator("main script, main img").count(), 0);
assert.ok(!(await page.content()).includes("sk-in-clear"));
assert.deepEqual(surprises, []);
await page.screenshot({ path: screenshot, fullPage: true });
await browser.close();
