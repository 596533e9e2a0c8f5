// @ts-check
// Everything from the server goes in as text, never as markup.
"use strict";

/**
 * @typedef {{name: string, allowed: number, refused: number, unmatched: number}} Counts
 * @typedef {{version: string, time: number, store: string, store_error: ?string, live_keys: number,
 *   loaded_at: number, reload_error: ?string, unknown_domain: number, domains: Counts[]}} Totals
 * @typedef {{allowed: number, refused: number}} Rates
 * @typedef {{domain: string, subject: string, cost: string, allowed: number, refused: number}} Heavy
 * @typedef {{domain: string, files: Record<string, string>, summary: string[]}} Policy
 */

const SAMPLES = 120;
/** @type {Map<string, Rates[]>} */
const rateHistory = new Map();
/** @type {?Totals} */
let previous = null;

/** @param {string} id */
const byId = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
/** @param {number} value */
const number = (value) => value.toLocaleString("en", { maximumFractionDigits: 1 });

/** @param {string} tag @param {string} className @param {(Node | string)[]} children */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** Hides the element when there is nothing to say. @param {string} id @param {string} text */
function say(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

/** @param {string} name @param {object} [body] */
async function load(name, body) {
  const headers = { authorization: `Bearer ${byId("token").value.trim()}` };
  const post = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(`status/${name}`, { headers, signal: AbortSignal.timeout(5000), ...post });
  const json = await response.json();
  if (!response.ok) throw new Error(json.error);
  return json;
}

/** @param {Rates[]} rates @param {number} peak */
function chart(rates, peak) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("viewBox", `0 -2 ${Math.max(rates.length - 1, 20)} 104`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const series of /** @type {const} */ (["refused", "allowed"])) {
    const line = document.createElementNS("http://www.w3.org/2000/svg", "polyline");
    line.setAttribute("class", series);
    line.setAttribute("points", rates.map((rate, x) => `${x},${100 - (100 * rate[series]) / (peak || 1)}`).join(" "));
    svg.append(line);
  }
  return svg;
}

/** @param {Counts} counts @param {Totals} totals */
function domainCard(counts, totals) {
  const rates = rateHistory.get(counts.name) ?? [];
  const before = previous?.domains.find((domain) => domain.name === counts.name);
  // Counts start again when the policy is reloaded.
  if (previous && before && previous.loaded_at === totals.loaded_at && totals.time > previous.time) {
    const seconds = (totals.time - previous.time) / 1000;
    rates.push({
      allowed: (counts.allowed - before.allowed) / seconds,
      refused: (counts.refused - before.refused) / seconds,
    });
  }
  rateHistory.set(counts.name, rates.slice(-SAMPLES));
  const peak = Math.max(0, ...rates.flatMap((rate) => [rate.allowed, rate.refused]));
  return element(
    "div",
    "domain",
    element("h3", "", counts.name),
    element("p", "note", `peak ${number(peak)} a second in the last ${rates.length} s`),
    chart(rates, peak),
    element(
      "p",
      "",
      element("span", "allowed", `${number(counts.allowed)} allowed`),
      " · ",
      element("span", "refused", `${number(counts.refused)} refused`),
      " · ",
      element("span", counts.unmatched ? "warning" : "note", `${number(counts.unmatched)} unmatched`),
    ),
  );
}

async function showPolicies() {
  /** @type {Policy[]} */
  const policies = (await load("policies")).policies;
  const chosen = byId("domain").value;
  byId("domain").replaceChildren(...policies.map(({ domain }) => new Option(domain, domain, false, domain === chosen)));
  byId("policies").replaceChildren(
    ...policies.map(({ domain, files, summary }) =>
      element(
        "details",
        "",
        element("summary", "", `${domain} `, element("span", "note", Object.keys(files).join(", "))),
        element("pre", "", summary.join("\n")),
      ),
    ),
  );
}

async function showTotals() {
  /** @type {Totals} */
  const totals = await load("totals");
  if (previous?.loaded_at !== totals.loaded_at) await showPolicies();
  const loaded = new Date(totals.loaded_at).toLocaleString();
  say(
    "facts",
    `${totals.version} · ${totals.store} store · ${number(totals.live_keys)} keys in memory · policies loaded ${loaded}`,
  );
  const reload =
    totals.reload_error && `The latest policy was refused, and the old one is in force:\n${totals.reload_error}`;
  say("trouble", [totals.store_error, reload].filter(Boolean).join("\n\n"));
  say(
    "unknown",
    totals.unknown_domain
      ? `Requests for a domain that has no policy, all allowed: ${number(totals.unknown_domain)}`
      : "",
  );
  byId("domains").replaceChildren(...totals.domains.map((counts) => domainCard(counts, totals)));
  previous = totals;
}

async function showHeaviest() {
  /** @type {Heavy[]} */
  let subjects = [];
  let note = "Enter the admin token to see subjects.";
  if (byId("token").value) {
    try {
      subjects = (await load("heaviest")).subjects;
      note = subjects.length ? "" : "Nobody has been charged lately.";
    } catch (error) {
      note = String(error);
    }
  }
  say("heaviest-note", note);
  byId("heaviest").replaceChildren(
    ...subjects.map(({ domain, subject, cost, allowed, refused }) =>
      element(
        "tr",
        "",
        ...[domain, subject, cost, number(allowed), number(refused)].map((text) => element("td", "", text)),
      ),
    ),
  );
}

/** @param {string} text */
function readRequest(text) {
  const [head, ...body] = text.trimStart().split(/\n\n/);
  const [first, ...lines] = head.trim().split("\n");
  if (!first) return undefined;
  const words = first.trim().split(/\s+/);
  const [method, path] = words[0].startsWith("/") ? ["GET", words[0]] : words;
  const headers = lines.map((line) => {
    const [key, ...value] = line.split(":");
    return { key: key.trim(), value: value.join(":").trim() };
  });
  const bytes = Array.from(new TextEncoder().encode(body.join("\n\n")), (byte) => String.fromCharCode(byte));
  return { method: method.toUpperCase(), path, headers, remote_address: "127.0.0.1", body: btoa(bytes.join("")) };
}

/** @param {Event} event */
async function explain(event) {
  event.preventDefault();
  const entries = byId("attributes")
    .value.split("\n")
    .filter((line) => line.trim())
    .map((line) => {
      const [key, ...value] = line.split("=");
      return { key: key.trim(), value: value.join("=").trim() };
    });
  try {
    const http = readRequest(byId("request").value);
    const decision = await load("explain", { domain: byId("domain").value, descriptors: [{ entries }], http });
    const verdict = decision.allowed
      ? `allowed, cost ${decision.cost}`
      : `refused: ${decision.message || decision.code}`;
    const headers = Object.entries(decision.headers).map(([name, value]) => `${name}: ${value}`);
    say("explanation", [`${decision.status} ${verdict}`, ...headers, "", ...decision.explanation].join("\n"));
  } catch (error) {
    say("explanation", String(error));
  }
}

async function refresh() {
  await Promise.all([showTotals().catch((error) => say("trouble", `Weir does not answer. ${error}`)), showHeaviest()]);
  setTimeout(refresh, 1000);
}

byId("explain").addEventListener("submit", explain);
refresh();
