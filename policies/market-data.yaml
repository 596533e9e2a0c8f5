# Queries are weighed by size and drawn from a token bucket, with a daily cap on the free tier.
domain: market-data

# A value that does not fit its type is a 400. Without a default, an attribute is required by the
# routes that use it.
attributes:
  api_key:          { secret: true, from: header x-api-key }
  endpoint:         { type: path, from: path }
  data_type:        { table: data_types, from: query type }
  interval_seconds: { type: integer, min: 1, from: query interval }
  exchange_count:   { type: integer, default: 1, from: count query exchange }   # repeated, or with commas
  depth:            { type: integer, default: 0, from: query maxDepth }
  from:             { type: timestamp, from: query from }
  to:               { type: timestamp, default: now, from: query to }
  range_seconds:    { type: integer, default: to - from }
  age_seconds:      { type: integer, default: "has(from) ? max(0, now - from) : 0" }
  report:           { table: reports }                # set by a route's path
  tier:             { table: tiers, default: free }   # no `from`: never taken from a client

# An attribute with a `table` names one of its rows; `tier.burst` reads that row's cell.
tables:
  tiers:
    columns:    [per_minute, burst,   per_day, history]
    rows:
      free:     [        10,    20,     1_000,      7d]
      basic:    [        50,   100, unlimited,     30d]
      standard: [       100,   200, unlimited,     90d]
      advanced: [       750, 1_500, unlimited,    365d]
  data_types:
    columns:                                 [factor, most_points, included_depth, advanced_only]
    rows:
      TRADE_SIDE_AGNOSTIC_AGG:               [     1,     100_000,      unlimited,         false]
      TRADE_AGG:                             [     1,     100_000,      unlimited,         false]
      OPEN_INTEREST_AGG:                     [     1,     100_000,      unlimited,         false]
      FUNDING_RATE_AGG:                      [     1,     100_000,      unlimited,         false]
      LIQUIDATION_AGG:                       [     1,     100_000,      unlimited,         false]
      TOKEN_SUPPLY_AGG:                      [     1,     100_000,      unlimited,          true]
      IMPLIED_VOLATILITY_OPTION_SUMMARY_AGG: [     1,     100_000,      unlimited,          true]
      SKEW_OPTION_SUMMARY_AGG:               [     1,     100_000,      unlimited,          true]
      VOLUME_PROFILE_AGG:                    [     2,      20_000,      unlimited,         false]
      TPO_AGG:                               [     5,      20_000,      unlimited,         false]
      HYPERLIQUID_LIQUIDATION_AGG:           [     5,       5_000,          1_500,          true]
      BLOCK_BOOK_SNAPSHOT_AGG:               [    10,       4_000,          3_500,         false]
  reports:
    columns:           [weight]
    rows:
      leaderboard:     [    60]
      trader-profile:  [   100]
      positions:       [    40]
      market-summary:  [    60]
      user-categories: [    40]

# The key table: a trusted source for the tier. Replace the demo key with yours.
overrides:
  api_key:
    demo-advanced: { tier: advanced }

# A request is charged to both or to neither.
limits:
  weight: { kind: token_bucket, by: api_key, limit: tier.per_minute, per: minute, burst: tier.burst }
  daily:  { kind: fixed_window, by: api_key, limit: tier.per_day, per: day }

# Named parts of the price. Arithmetic is exact. YAML needs quotes around `? :`.
let:
  points: range_seconds / interval_seconds
  exchanges: "exchange_count >= 2 ? 1 + 0.2 * exchange_count : 1"
  bands: "depth > data_type.included_depth ? 1 + 0.2 * floor((depth - 1) / data_type.included_depth) : 1"

# The first route that matches wins. Its guards run in order; one that fails is a 403 unless it says otherwise.
routes:
  markets: { path: /v1/markets, cost: 0 }
  usage:
    path: /v1/usage
    cost: 0
    usage:   # Weir answers this endpoint itself, with the caller's own figures
      limit: ${limit.size}
      remaining: ${max(0, limit.size - limit.used)}
      used: ${limit.used}
      reset: ${limit.reset_at}
      window_seconds: ${limit.window}
  analytics:
    path: /v1/polymarket/analytics/{report}
    guards:
      - { require: tier == "advanced", code: upgrade_required, message: Analytics need the advanced tier. }
    cost: report.weight
  data:
    path: /**
    guards:
      - require: tier == "advanced" || (!data_type.advanced_only && exchange_count < 2)
        code: upgrade_required
        message: This data type, or more than one exchange, needs the advanced tier.
      - require: age_seconds <= tier.history
        code: history_exceeded
        message: The ${tier} tier reaches back ${tier.history / 1d} days.
      - require: points <= data_type.most_points
        status: 400
        code: too_many_points
        message: ${data_type} allows ${data_type.most_points} points in one query.
    cost: max(1, ceil(ceil(points / 1000) * data_type.factor * exchanges * bands))

reply:
  about: weight   # the limit that `limit.` means below
  headers:
    X-RateLimit-Limit: ${limit.size}
    X-RateLimit-Used: ${limit.used}
    X-RateLimit-Remaining: ${max(0, limit.size - limit.used)}   # 0 while the burst reserve is spent
    X-RateLimit-Reset: ${limit.reset_at}
