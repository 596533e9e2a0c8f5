# Weights for each IP address, an allowance earned by trading, and resources that are held.
domain: exchange

attributes:
  remote_address: { type: ip, from: remote_address }
  endpoint:       { type: path, from: path }
  depth:          { type: integer, default: 100, from: query limit }
  batch_size:     { type: integer, min: 1, default: 1, from: count body orders }
  api_key:        { secret: true, optional: true, from: header x-api-key }
  account:        { from: trusted_header x-account }   # set by your authentication filter
  # Reports from the back end and the WebSocket gateway. With no `from`, Envoy never sends them.
  event:
    values: [fill, orders_closed, ws_open, ws_subscribe, ws_unsubscribe, ws_message,
             ws_request_start, ws_request_done, ws_heartbeat, ws_close]
  amount:         { type: decimal }
  connection:     {}
  user:           { optional: true }

measures:
  rows: { from: [header x-rows-returned, count body data] }   # 0 until the response has them

overrides:
  api_key:
    demo-trader: { account: demo }

limits:
  weight: { kind: fixed_window, by: remote_address, limit: 1_200, per: minute }
  orders: { kind: fixed_window, by: [account, api_key], limit: "has(api_key) ? 1_200 : 60", per: minute }
  # For life. Each USDC traded earns one more; past the ceiling, one action passes every 10 seconds.
  actions: { kind: allowance, by: account, limit: 10_000, trickle: 10s }
  open_orders: { kind: hold, by: account, limit: 1_000, refund_when: response.status >= 400 }

  # What a connection holds lapses 5 minutes after its last use, so a crashed gateway leaks nothing.
  connections:   { kind: hold, by: remote_address, distinct: connection, limit: 10, lapse: 5m }
  subscriptions: { kind: hold, by: remote_address, holder: connection, limit: 1_000, lapse: 5m }
  users:         { kind: hold, by: remote_address, holder: connection, distinct: user, limit: 10, lapse: 5m }
  in_flight:     { kind: hold, by: remote_address, holder: connection, limit: 100, lapse: 5m }
  new_connections:     { kind: fixed_window, by: remote_address, limit: 30, per: minute }
  messages:            { kind: fixed_window, by: remote_address, limit: 2_000, per: minute }
  connection_messages: { kind: fixed_window, by: [remote_address, connection], limit: 2_000, per: minute }

defaults:
  charge: [weight]

routes:
  fill:          { match: { event: fill }, cost: 0, earn: { actions: amount } }
  orders_closed: { match: { event: orders_closed }, cost: 0, release: { open_orders: batch_size } }

  ws_open:          { match: { event: ws_open }, cost: 0, renew: connection, charge: { connections: 1, new_connections: 1 } }
  ws_subscribe:     { match: { event: ws_subscribe }, cost: 0, renew: connection, charge: { subscriptions: batch_size, users: batch_size } }
  ws_unsubscribe:   { match: { event: ws_unsubscribe }, cost: 0, renew: connection, release: { subscriptions: batch_size, users: batch_size } }
  ws_message:       { match: { event: ws_message }, cost: 0, renew: connection, charge: { messages: 1, connection_messages: 1 } }
  ws_request_start: { match: { event: ws_request_start }, cost: 0, renew: connection, charge: { in_flight: 1 } }
  ws_request_done:  { match: { event: ws_request_done }, cost: 0, renew: connection, release: { in_flight: 1 } }
  ws_heartbeat:     { match: { event: ws_heartbeat }, cost: 0, renew: connection }
  ws_close:         { match: { event: ws_close }, cost: 0, release_all: connection }

  markets:
    path:
      - /{spot, perps}/{symbols, coins, tickers, mini-tickers, book-tickers, fee-rate}
      - /perps/mark-prices
    cost: 2
  orderbook:
    path: /{spot, perps}/orderbook
    cost: "depth <= 100 ? 5 : depth <= 500 ? 10 : 20"
  account:
    path:
      - /{spot, perps}/{balances, open-orders, state, api-keys}
      - /perps/positions
    cost: 5
  history:
    path:
      - /{spot, perps}/{order-history, user-trades}
      - /perps/{position-history, funding-history}
    cost: 20 + floor(rows / 20)
  transfer:
    path: /{spot, perps}/transfer
    cost: 10
    charge: { weight: cost, actions: 1 }
  place:
    path: /{spot, perps}/orders/place
    cost: 1 + floor(batch_size / 40)
    charge: { weight: cost, orders: batch_size, actions: batch_size, open_orders: batch_size }
  replace:
    path: /{spot, perps}/orders/replace
    cost: 1 + floor(batch_size / 40)
    charge: { weight: cost, orders: batch_size, actions: batch_size }
  # Cancelling may take the allowance up to min(limit + 100,000, 2 x limit).
  cancel:
    path: /{spot, perps}/orders/cancel
    cost: 1 + floor(batch_size / 40)
    charge: { weight: cost, actions: { amount: batch_size, ceiling: { plus: 100_000, times: 2 } } }
  schedule_cancel:
    path: /{spot, perps}/orders/schedule-cancel
    cost: 1
    charge: { weight: cost, actions: { amount: 1, ceiling: { plus: 100_000, times: 2 } } }
  adjust:
    path: /perps/{orders/modify-tpsl, leverage, margin}
    cost: 1
    charge: { weight: cost, actions: 1 }
  unlisted_action:
    path: /{spot, perps}/orders/*/**
    cost: 20
    charge: { weight: cost, actions: 1 }
  other:   # candles, recent-trades and anything not listed
    path: /**
    cost: 20

reply:
  preset: none   # this vendor sends no rate-limit headers
