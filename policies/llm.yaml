# An LLM API that bills what its provider would: OpenAI's, Anthropic's or Gemini's.
# It has requests and tokens a minute for each model, and a monthly budget in dollars.
domain: llm

tables:
  models:   # a minute, and dollars for a million tokens
    columns: [requests,  tokens, input_price, output_price, cache_read_price, cache_write_price]
    rows:
      small: [     500, 200_000,        0.25,         1.25,            0.025,            0.3125]
      large: [      50,  40_000,           3,           15,              0.3,              3.75]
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

let:
  failed: response.status >= 300 || (error && !reported(input_tokens) && text_bytes == 0)
  # Anthropic counts cached tokens beside the input, and the others as part of it.
  fresh_input: >-
    route.pattern == "/v1/messages" ? input_tokens : max(0, input_tokens - cache_read_tokens - cache_write_tokens)
  # Gemini leaves out a count that is 0.
  no_output: route == "embeddings" || (route == "gemini" && reported(input_tokens) && absent(output_tokens))
  output: "no_output ? 0 : output_tokens"
  millionths: >-
    fresh_input * model.input_price
    + cache_read_tokens * model.cache_read_price
    + cache_write_tokens * model.cache_write_price
    + output * model.output_price

defaults:
  cost: "failed ? 0 : millionths / 1_000_000 + searches * 0.01"
  charge: { requests: 1, tokens: "failed ? 0 : input_tokens + output", budget: cost }

routes:
  chat:
    path: /v1/chat/completions
    # Such a stream reports its usage only if asked. A client that did not ask does not get that event.
    rewrite:
      when: stream
      body: { stream_options.include_usage: true }
      hide_events: { with: usage, without: [choices.0, error] }
  generate:      { path: ["/v1/{responses, messages}", "/v1/models/{model}/generate"] }
  embeddings:    { path: /v1/embeddings }
  gemini:        { path: "/{v1, v1beta}/models/{model}:generateContent" }
  gemini_stream: { path: "/{v1, v1beta}/models/{model}:streamGenerateContent" }
  counting_and_cancelling:
    path: [/v1/messages/count_tokens, "/v1/responses/{input_tokens, */cancel}", "/{v1, v1beta}/models/{model}:countTokens"]
    cost: 0
    charge: { budget: 0 }
  listing_and_fetching:
    path: ["/{v1, v1beta}/models", "/{v1, v1beta}/models/*", "/v1/{responses, chat/completions}/*/**"]
    match: { method: [GET, HEAD] }
    cost: 0
    charge: { budget: 0 }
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

# The rest says where the three APIs have each figure. What a request says is only reserved.
attributes:
  api_key:  { secret: true, from: [bearer, header x-api-key, header x-goog-api-key] }
  method:   { default: POST, from: method }
  endpoint: { type: path, from: path }
  model:    { table: models, from: body model }
  tier:     { table: tiers, default: starter }
  stream:   { type: boolean, default: false, from: body stream }
  body_bytes:   # of its text alone, without images and files
    type: integer
    default: 0
    from:
      - length body {prompt, instructions, system, system.text, input, input.output, input.arguments}
      - length body {messages, input}.{content, content.text}
      - length body messages.{content.content, content.content.text, content.thinking, tool_calls.function.arguments}
      - length body {contents, systemInstruction, system_instruction}.parts.text
      - length body tools.{description, function.description, functionDeclarations.description}
  prompt_tokens: { type: integer, default: ceil(body_bytes / 4) }
  max_tokens:
    type: integer
    default: min(1_024, max(0, floor(model.tokens * tier.scale - prompt_tokens)))
    from: body {max_tokens, max_completion_tokens, max_output_tokens, generationConfig.maxOutputTokens}

measures:
  text_bytes:
    ledger: false
    from:
      - length body choices.{delta, message}.{content, refusal, reasoning, reasoning_content, tool_calls.function.arguments}
      - length body {delta, output.arguments, output.content.text, candidates.content.parts.text}
      - length body {delta, content}.{text, thinking, partial_json}
  input_tokens:
    estimate: prompt_tokens
    from:
      - body {usage, response.usage, message.usage}.{prompt_tokens, input_tokens}
      - last sum body {usage.iterations.input_tokens, usageMetadata.{promptTokenCount, toolUsePromptTokenCount}}
  output_tokens:
    estimate: max_tokens
    otherwise: ceil(text_bytes / 4)
    from:
      - body {usage, response.usage}.{completion_tokens, output_tokens}
      - last sum body {usage.iterations.output_tokens, usageMetadata.{candidatesTokenCount, thoughtsTokenCount}}
  cache_read_tokens:
    optional: true
    from:
      - body {usage, response.usage}.{prompt, input}_tokens_details.cached_tokens
      - body {{usage, message.usage}.cache_read_input_tokens, usageMetadata.cachedContentTokenCount}
      - last sum body usage.iterations.cache_read_input_tokens
  cache_write_tokens:
    optional: true
    from:
      - body {usage, response.usage}.{prompt, input}_tokens_details.cache_write_tokens
      - body {usage, message.usage}.cache_creation_input_tokens
      - last sum body usage.iterations.cache_creation_input_tokens
  searches: { optional: true, from: body usage.server_tool_use.web_search_requests }
  error:    { from: "has body {error, response.error, type = error}" }

last_event:
  - { with: usage, without: choices.0 }
  - "{response.usage, choices.finish_reason, candidates.finishReason}"
  - "{error, response.error, type = error}"
