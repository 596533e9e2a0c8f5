# A monthly budget of credits, priced by the rows that come back.
domain: credits

attributes:
  api_key:           { secret: true, from: header x-api-key }
  endpoint:          { type: path, from: path }
  method:            { default: GET, from: method }
  include_orderbook: { type: boolean, default: false, from: query include_orderbook }
  rows_requested:    { type: integer, default: 0, from: query limit }
  # These two have no `from`, so no client can set them.
  tier:              { table: tiers, default: free }
  billing_day:       { type: integer, min: 1, max: 31, default: 1 }

# A measure is known only after the response. Until then its estimate is reserved, so parallel
# requests cannot all spend the same credits; the response then settles the difference.
measures:
  rows: { from: [header x-rows-returned, count body data], estimate: "min(rows_requested, 1_000)" }

let:
  # These pay only the base, whatever their headers say.
  has_no_rows: response.status >= 300 || response.status == 204 || method == "HEAD"
  paid_rows: "has_no_rows ? 0 : rows"

tables:
  tiers:
    columns: [  credits]
    rows:
      free:  [   10_000]
      pro:   [1_000_000]

overrides:
  api_key:
    demo-pro: { tier: pro, billing_day: 15 }

limits:
  credits:
    kind: fixed_window
    by: api_key
    limit: tier.credits
    per: month
    anchor: { day: billing_day }   # or the last day of a shorter month
    overdraft: true                # admit while the balance is above zero
    thresholds: [80%, 100%]        # each raises one alert in a customer's month
    refusal:
      status: 402
      code: credits_exhausted
      message: Your credits are used up. They renew at ${limit.reset_time}.
      extra: { upgrade_url: "https://example.com/pricing" }

ledger: { history: 31 }   # keep usage for `weir report`, and show callers their last 31 days

routes:
  limits:
    path: /v1/limits
    cost: 0
    usage: true   # Weir answers this endpoint itself, with the caller's own figures
  catalog:
    path: /v1/{sources, markets, status}
    cost: 10
  series:
    path: /v1/{candles, oracle, funding, open-interest, trades, liquidations}
    cost: 10 + 2 * paid_rows
  snapshot_with_orderbook:
    path: /v1/snapshots/*
    when: include_orderbook
    cost: 10 + 8 * paid_rows
  derived:
    path: /v1/{derived, ticker, kalshi/prices, snapshots/*}
    cost: 10 + 3 * paid_rows
  snapshot_at:
    path: /v1/snapshots/*/at
    cost: 25
  unknown:
    path: /**
    refuse: { status: 404, code: not_found, message: There is no such endpoint. }

reply:
  after_settling: true   # Envoy holds the response until these headers are final
  headers:
    X-Credits-Used: ${cost}
    X-Credits-Remaining: ${limit.remaining}
  body:
    error: ${refusal.code}
    message: ${refusal.message}
