# An LLM API: requests and tokens a minute for each model, and a monthly budget in dollars.
domain: llm

attributes:
  api_key:       { secret: true, from: [bearer, header x-api-key] }
  endpoint:      { type: path, from: path }
  model:         { table: models, from: body model }
  tier:          { table: tiers, default: starter }
  stream:        { type: boolean, default: false, from: body stream }
  body_bytes:    { type: integer, default: 0, from: body_size }
  prompt_tokens: { type: integer, default: ceil(body_bytes / 4) }
  max_tokens:
    type: integer
    default: 1_024
    from: [body max_tokens, body max_completion_tokens, body max_output_tokens]

# The request's figures are only reserved. The usage in the JSON or the event stream is what is charged.
measures:
  input_tokens:
    estimate: prompt_tokens
    from: [body usage.prompt_tokens, body usage.input_tokens, body response.usage.input_tokens, body message.usage.input_tokens]
  output_tokens:
    estimate: max_tokens
    from: [body usage.completion_tokens, body usage.output_tokens, body response.usage.output_tokens]

tables:
  models:   # a minute, and dollars for a million tokens
    columns: [requests,  tokens, input_price, output_price]
    rows:
      small: [     500, 200_000,        0.25,         1.25]
      large: [      50,  40_000,           3,           15]
  tiers:
    columns:   [scale, budget]
    rows:
      starter: [    1,    100]
      growth:  [   10,  5_000]

overrides:
  api_key:
    demo-growth: { tier: growth }

limits:
  requests: { kind: token_bucket, by: [api_key, model], limit: model.requests * tier.scale, per: minute }
  tokens:   { kind: token_bucket, by: [api_key, model], limit: model.tokens * tier.scale, per: minute, unit: tokens }
  budget:
    kind: fixed_window
    by: api_key
    limit: tier.budget
    per: month
    overdraft: true
    thresholds: [80%, 100%]
    refusal: { status: 402, code: budget_exhausted, message: "The budget renews at ${limit.reset_time}." }

ledger: { dimensions: [model] }

defaults:
  cost: (input_tokens * model.input_price + output_tokens * model.output_price) / 1_000_000
  charge: { requests: 1, tokens: input_tokens + output_tokens, budget: cost }
  refund_when: response.status >= 500

routes:
  chat:
    path: /v1/chat/completions
    # Such a stream reports its usage only if the request asks for it.
    rewrite: { when: stream, body: { stream_options.include_usage: true } }
  generate:
    path: ["/v1/{responses, messages}", "/v1/models/{model}/generate"]
  unknown:
    path: /**
    cost: 0
    refuse: { status: 404, code: not_found, message: There is no such model or endpoint. }

reply:
  preset: ietf
  headers:
    X-RateLimit-Limit-Requests: ${limits.requests.size}
    X-RateLimit-Limit-Tokens: ${limits.tokens.size}
    X-RateLimit-Remaining-Requests: ${limits.requests.remaining}
    X-RateLimit-Remaining-Tokens: ${limits.tokens.remaining}
    X-RateLimit-Reset-Requests: ${duration(limits.requests.reset_in_ms / 1000)}
    X-RateLimit-Reset-Tokens: ${duration(limits.tokens.reset_in_ms / 1000)}
    # With the budget spent too, a 429 waits for the month's end, and some clients would sleep that long.
    X-Should-Retry: { value: "false", when: refusal.retry_after > 10m }
