# A monthly balance with rollover, top-ups and overage, and a limit on failed logins.
domain: saas
ledger: true

attributes:
  api_key:        { secret: true, from: bearer }
  remote_address: { type: ip, from: remote_address }
  method:         { values: [GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS], default: GET, from: method }
  endpoint:       { type: path, from: path }
  units:          { type: integer, default: 1, from: query units, acted_on: true }
  # These have no `from`, so no client can set them.
  tier:           { table: tiers, default: starter }
  timezone:       { type: timezone, default: America/Los_Angeles }
  event:          { values: [topup], optional: true }
  amount:         { type: decimal }
  payment_id:     { optional: true }

tables:
  tiers:
    columns:   [credits, overage]
    rows:
      starter: [  1_000,   false]
      team:    [ 10_000,    true]

limits:
  credits:
    kind: balance
    by: api_key
    limit: tier.credits
    per: month
    timezone: timezone
    rollover: tier.credits
    top_ups_last: 90d
    overage: tier.overage
    thresholds: [80%, 100%]
    refusal: { status: 402, code: credits_exhausted }
  failed_logins:
    kind: sliding_window
    by: network(remote_address)
    count_when: response.status == 401
    limit: 5
    per: 15m

routes:
  topup: { match: { event: topup }, cost: 0, earn: { credits: { amount: amount, id: payment_id } } }
  login: { path: /login, match: { method: POST }, cost: 0, charge: [failed_logins] }
  work:  { path: /**, cost: units, charge: [credits] }

reply:
  headers:
    X-Credits-Remaining: ${limits.credits.remaining}
    X-Credits-Overage: { value: "${limits.credits.overage}", when: limits.credits.overage > 0 }
