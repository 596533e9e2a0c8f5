// @ts-check
// Everything from the server goes in as text, never as markup.
"use strict";

/**
 * @typedef {{name: string, allowed: number, refused: number, unmatched: number, rates: number[][]}} Counts
 * @typedef {{version: string, failures: string[], store: string, store_error: ?string, live_keys: number,
 *   loaded_at: number, reload_error: ?string, unknown_domain: number, domains: Counts[]}} Totals
 * @typedef {{name: string, used: string, capacity: string, remaining: string, reset_time?: string}} Limit
 * @typedef {{start: string, cost: string, allowed: number, refused: number, overage: string,
 *   estimated: number, estimated_cost: string}} Day
 * @typedef {{usage: {limits: Limit[], history: Day[]}, overrides: {name: string, value: string}[],
 *   has_ledger: boolean}} Found
 * @typedef {{domain: string, subject: string, cost: string, allowed: number, refused: number}} Heavy
 * @typedef {{domain: string, files: Record<string, string>, summary: string[]}} Policy
 */

/** The totals that were last shown. @type {?Totals} */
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

/** Asks one of the `status/` routes, with a POST if there is a body. @param {string} name @param {object} [body] */
async function load(name, body) {
  const headers = { authorization: `Bearer ${byId("token").value.trim()}` };
  const post = body ? { method: "POST", body: JSON.stringify(body) } : {};
  const response = await fetch(`status/${name}`, { headers, signal: AbortSignal.timeout(5000), ...post });
  const json = await response.json();
  if (!response.ok) throw new Error(json.error);
  return json;
}

/** @param {string} tag @param {string[]} texts */
const row = (tag, texts) => element("tr", "", ...texts.map((text) => element(tag, "", text)));

/** @param {string[]} headings @param {string[][]} rows */
const table = (headings, rows) => element("table", "", row("th", headings), ...rows.map((texts) => row("td", texts)));

/** @param {number[][]} rates Allowed and refused in each second. @param {number} peak */
function chart(rates, peak) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  svg.setAttribute("viewBox", `0 -2 ${Math.max(rates.length - 1, 20)} 104`);
  svg.setAttribute("preserveAspectRatio", "none");
  // The allowed requests are drawn last, so that their line lies on top.
  for (const series of [1, 0]) {
    const line = document.createElementNS("http://www.w3.org/2000/svg", "polyline");
    line.setAttribute("class", ["allowed", "refused"][series]);
    line.setAttribute("points", rates.map((rate, x) => `${x},${100 - (100 * rate[series]) / (peak || 1)}`).join(" "));
    svg.append(line);
  }
  return svg;
}

/** @param {Counts} counts */
function domainCard(counts) {
  const rates = counts.rates;
  const peak = Math.max(0, ...rates.flat());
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
  for (const list of [byId("domain"), byId("subject-domain")]) {
    const chosen = list.value;
    list.replaceChildren(...policies.map(({ domain }) => new Option(domain, domain, false, domain === chosen)));
  }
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
    "about",
    `${totals.version} · ${totals.store} store · ${number(totals.live_keys)} keys in memory · policies loaded ${loaded}`,
  );
  const reload =
    totals.reload_error && `The latest policy was refused, and the old one is in force:\n${totals.reload_error}`;
  say("trouble", [totals.store_error, ...totals.failures, reload].filter(Boolean).join("\n\n"));
  say(
    "unknown",
    totals.unknown_domain
      ? `Requests for a domain that has no policy, all allowed: ${number(totals.unknown_domain)}`
      : "",
  );
  byId("domains").replaceChildren(...totals.domains.map(domainCard));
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
    ...subjects.map(({ domain, subject, cost, allowed, refused }) => {
      const line = row("td", [domain, subject, cost, number(allowed), number(refused)]);
      line.addEventListener("click", (event) => {
        byId("subject-domain").value = domain;
        byId("subject").value = subject;
        find(event);
      });
      return line;
    }),
  );
}

/** Reads a subject as Weir writes one. A key that was pasted in may have a bare `%`. @param {string} text */
function readSubject(text) {
  return text.split(",").map((pair) => {
    const [key, ...rest] = pair.split("=");
    const value = rest.join("=").trim();
    try {
      return { key: key.trim(), value: decodeURIComponent(value) };
    } catch {
      return { key: key.trim(), value };
    }
  });
}

/** The elements that show one subject. @param {Found} found */
function describe({ usage, overrides, has_ledger }) {
  const limits = usage.limits.map((own) => [own.name, own.used, own.capacity, own.remaining, own.reset_time ?? ""]);
  const days = usage.history.map((day) => [
    day.start.slice(0, 10),
    day.cost,
    number(day.allowed),
    number(day.refused),
    day.overage,
    number(day.estimated),
    day.estimated_cost,
  ]);
  const dayHeadings = ["Day", "Cost", "Allowed", "Refused", "Overage", "Estimated", "Estimated cost"];
  const noDays = has_ledger ? "None in the last 31 days." : "This policy has no ledger.";
  return [
    element("h3", "", "Limits"),
    table(["Limit", "Used", "Of", "Remaining", "Resets"], limits),
    element("h3", "", "Overrides set at run time"),
    element("p", "", overrides.map(({ name, value }) => `${name}=${value}`).join(", ") || "None."),
    element("h3", "", "Usage by UTC day"),
    days.length ? table(dayHeadings, days.reverse()) : element("p", "", noDays),
  ];
}

/** Looks up the subject that is in the form. @param {Event} event */
async function find(event) {
  event.preventDefault();
  const subject = { domain: byId("subject-domain").value, attributes: readSubject(byId("subject").value) };
  try {
    byId("found").replaceChildren(...describe(await load("subject", subject)));
  } catch (error) {
    byId("found").replaceChildren(element("p", "warning", String(error)));
  }
}

/** Reads a pasted HTTP request into an `HttpRequest` message. @param {string} text */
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
  // A message's bytes are base64 in JSON, and `btoa` takes one character for each byte.
  const bytes = Array.from(new TextEncoder().encode(body.join("\n\n")), (byte) => String.fromCharCode(byte));
  return { method: method.toUpperCase(), path, headers, remote_address: "127.0.0.1", body: btoa(bytes.join("")) };
}

/** Shows how the request in the form would be decided. @param {Event} event */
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

byId("find").addEventListener("submit", find);
byId("explain").addEventListener("submit", explain);
refresh();
