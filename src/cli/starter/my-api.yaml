# A Weir policy. `weir check` finds mistakes in it, and `weir simulate` runs its cases.
domain: my-api
ledger: true   # keep usage for `weir report`

# What Weir knows about a request, and where in the request it is found.
attributes:
  # `known_only` refuses a key that is not under `overrides` or set with `weir admin set`.
  api_key: { secret: true, known_only: true, from: [bearer, header x-api-key] }
  endpoint: { type: path, from: path }
  results: { type: integer, default: 10, from: query limit }
  # No `from`, so no client can choose its own tier.
  tier: { table: tiers, default: free }

# Your price page. `tier.per_minute` reads the caller's row.
tables:
  tiers:
    columns: [per_minute, per_month]
    rows:
      free:  [        60,    10_000]
      pro:   [       600, 1_000_000]

# Your customers' keys, or their fingerprints, and who is on which tier.
overrides:
  api_key:
    demo-free: { tier: free }
    demo-pro: { tier: pro }

# A request is charged to all of these, or to none.
limits:
  rate:  { kind: token_bucket, by: api_key, limit: tier.per_minute, per: minute }
  quota: { kind: fixed_window, by: api_key, limit: tier.per_month, per: month }

# The first route that matches sets the cost.
routes:
  health: { path: /health, exempt: true }
  search:
    path: /v1/search
    guards:
      - { require: results <= 100 || tier == "pro", message: More than 100 results need the pro tier. }
    cost: 1 + ceil(results / 100)
  other: { path: /**, cost: 1 }
