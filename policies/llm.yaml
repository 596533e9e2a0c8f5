# An LLM API: requests and tokens a minute for each model, and a monthly budget in dollars.
domain: llm

attributes:
  api_key:       { secret: true, from: header x-api-key }
  endpoint:      { type: path, from: path }
  model:         { table: models }   # set by the route's path
  tier:          { table: tiers, default: starter }
  prompt_tokens: { type: integer, default: 0, from: header x-prompt-tokens }
  max_tokens:    { type: integer, default: 1_024, from: header x-max-tokens }

# The client's figures are only reserved. The response's are what is charged.
measures:
  input_tokens:  { from: header x-input-tokens, estimate: prompt_tokens }
  output_tokens: { from: header x-output-tokens, estimate: max_tokens }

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
  tokens:   { kind: token_bucket, by: [api_key, model], limit: model.tokens * tier.scale, per: minute }
  budget:
    kind: fixed_window
    by: api_key
    limit: tier.budget
    per: month
    overdraft: true
    refusal: { status: 402, code: budget_exhausted, message: "The budget renews at ${limit.reset_time}." }

routes:
  generate:
    path: /v1/models/{model}/generate
    cost: (input_tokens * model.input_price + output_tokens * model.output_price) / 1_000_000
    charge: { requests: 1, tokens: input_tokens + output_tokens, budget: cost }
    refund_when: response.status >= 500
  unknown:
    path: /**
    refuse: { status: 404, code: not_found, message: There is no such model or endpoint. }

reply:
  preset: ietf
