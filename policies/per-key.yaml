# The simplest plan: a rolling minute for each API key.
domain: per-key

# What Weir knows about a request. `from` says where Envoy finds it.
attributes:
  # A secret shows in logs, telemetry and storage only as a fingerprint.
  api_key: { secret: true, from: header x-api-key }
  # With no `from`, Envoy never sends it, so a client cannot choose its own tier.
  tier: { table: tiers, default: standard }

tables:
  tiers:
    columns:    [per_minute]
    rows:
      standard: [        60]
      trial:    [         2]

# The key table: a trusted source for the tier. Replace the demo key with yours.
overrides:
  api_key:
    demo-trial: { tier: trial }

# With no `routes`, every request costs 1 and is charged to every limit.
limits:
  requests: { kind: sliding_window, by: api_key, limit: tier.per_minute, per: minute }

reply:
  headers:
    X-RateLimit-Limit: ${limit.size}
    X-RateLimit-Remaining: ${limit.remaining}
    # Seconds until the oldest counted request expires; on a 429, the same as Retry-After.
    X-RateLimit-Reset: ${max(limit.next_in, refusal.retry_after)}
