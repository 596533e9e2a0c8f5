# A request rate for each user, money caps for each key, and confirmation of large trades.
domain: trading-api
subject: api_key         # whom usage and refusals are reported for
on_store_failure: deny   # money moves here, so refuse rather than guess

attributes:
  api_key:            { secret: true, from: header x-api-key }
  user:               { from: trusted_header x-user-id }   # set by your authentication filter
  tier:               { table: tiers, default: free }      # no `from`: never taken from a client
  method:             { values: [GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS], default: GET, from: method }
  endpoint:           { type: path, from: path }
  amount:             { type: decimal, from: body amount }    # USDC
  side:               { values: [buy, sell, close], default: buy, from: body side }
  confirmation_token: { secret: true, from: header x-confirmation-token }
  request_id:         { optional: true, from: header x-request-id }
  event_id:           {}                                      # set by a route's path
  event:              { values: [key_created, key_revoked] }  # reported by the back end

tables:
  tiers:
    columns:      [per_minute, daily_spend, one_trade, confirm_from]
    rows:
      free:       [        60,       1_000,       500,    unlimited]
      developer:  [       300,      10_000,     2_500,    unlimited]
      enterprise: [     1_200,     100_000,    25_000,       25_000]
      mm:         [     6_000,   1_000_000,    50_000,       50_000]

# One key's user and tier, and any cell of that tier.
overrides:
  api_key:
    demo-free: { user: demo }
    demo-desk: { user: desk, tier: enterprise, tier.per_minute: 2_400, tier.daily_spend: 250_000 }

limits:
  requests: { kind: sliding_window, by: user, limit: tier.per_minute, per: minute }
  trading:  { kind: token_bucket, by: user, limit: tier.per_minute, per: minute }
  spend:
    kind: sliding_window
    by: api_key
    limit: tier.daily_spend
    per: 24h
    refund_when: response.status >= 400 && response.status != 504   # after a timeout it may have traded
    refusal:
      status: 409
      code: SPENDING_LIMIT_EXCEEDED
      message: This key may buy for ${limit.size} USDC in 24 hours, and has ${limit.remaining} left.
      extra: { extensions: { cap: daily_volume } }
  redeliveries: { kind: allowance, by: event_id, limit: 5, refund_when: response.status == 404 }
  keys:
    kind: hold
    by: user
    distinct: api_key
    limit: 5
    refusal: { status: 409, code: KEY_LIMIT_EXCEEDED, message: A user holds 5 keys at most. }

defaults:
  charge: [requests]
  refund_when: response.status == 304

# Add `disabled: true` to any route to answer it with 503.
routes:
  key_created: { match: { event: key_created }, cost: 0, charge: { keys: 1 } }
  key_revoked: { match: { event: key_revoked }, cost: 0, release_all: api_key }
  trade:
    match: { method: POST }
    path: /v1/trades
    guards:
      - require: amount <= tier.one_trade
        status: 409
        code: SPENDING_LIMIT_EXCEEDED
        message: One trade may be at most ${tier.one_trade} USDC.
        extra: { extensions: { cap: per_trade } }
    charge:
      trading: cost
      spend: { amount: amount, when: side == "buy" }
    # Let through with 202 and a token. The amount is drawn when the token comes back.
    confirm:
      when: amount >= tier.confirm_from
      defer: spend
      route: confirm
      token: confirmation_token
      by: api_key
      within: 5m
  confirm:
    match: { method: POST }
    path: /v1/trades/*/confirm
    charge: [trading]
  redeliver:
    match: { method: POST }
    path: /v1/webhooks/events/{event_id}/redeliver
    charge: { trading: cost, redeliveries: 1 }
  usage: { path: /v1/usage, usage: true }   # Weir answers this itself, with the key's 429s of the last day
  other: { path: /** }

reply:
  about: [requests, trading]   # whichever the route uses
  after_settling: true         # so that a 304's headers show the request given back
  headers:
    X-RateLimit-Limit: ${limit.size}
    X-RateLimit-Remaining: ${limit.remaining}
    X-RateLimit-Reset: ${limit.reset_at}
  content_type: application/problem+json
  body:
    type: https://example.com/problems/${refusal.code}
    title: ${refusal.code}
    status: ${refusal.status}
    code: ${refusal.code}
    detail: ${refusal.message}
    requestId: ${request_id}
  refusals:
    rate_limited: { code: RATE_LIMIT_EXCEEDED }
    route_disabled: { code: ROUTE_DISABLED }
