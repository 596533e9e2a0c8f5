# A spot exchange: several limits in the headers, and bans for callers who ignore 429s.
domain: spot

attributes:
  remote_address: { type: ip, from: remote_address }
  api_key:        { secret: true, from: header x-api-key }
  method:         { values: [GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS], default: GET, from: method }
  endpoint:       { type: path, from: path }
  symbol:         { optional: true, from: query symbol }
  symbols:        { type: integer, default: 0, from: count query symbols }
  depth:          { type: integer, default: 100, from: query limit }

let:
  caller: network(remote_address)   # an IPv6 caller is its /64
  asked: "symbols + (has(symbol) ? 1 : 0)"

limits:
  weight:     { kind: fixed_window, by: caller, limit: 6_000, per: minute }
  orders_10s: { kind: fixed_window, by: api_key, limit: 50, per: 10s }
  orders_1d:  { kind: fixed_window, by: api_key, limit: 160_000, per: day }
  ban:
    kind: ban
    by: caller
    count_when: refusal.status == 429
    limit: 10
    per: 60s
    durations: [2m, 10m, 1h, 1d, 3d]
    forget_after: 7d
    refusal: { status: 418, message: "You are banned until ${limit.reset_time}." }

defaults:
  charge: [weight, ban]

routes:
  ticker:
    path: /api/v3/ticker
    when: asked > 0
    cost: min(4 * asked, 200)
  depth:
    path: /api/v3/depth
    cost: "depth <= 100 ? 5 : depth <= 500 ? 25 : depth <= 1000 ? 50 : 250"
  order:
    path: /api/v3/order
    match: { method: POST }
    cost: 1
    charge: [weight, orders_10s, orders_1d, ban]
  other: { path: /**, cost: 2 }

reply:
  headers:   # each is sent only on routes that use its limit
    X-Used-Weight-1M: ${limits.weight.used}
    X-Order-Count-10S: ${limits.orders_10s.used}
    X-Order-Count-1D: ${limits.orders_1d.used}
