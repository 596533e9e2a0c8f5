# A JSON-RPC node: each method has a price, and a batch costs the sum of its calls.
domain: json-rpc

attributes:
  api_key:  { secret: true }   # set by the route's path, in which it shows only as a fingerprint
  endpoint: { type: path, from: path }
  tier:     { table: tiers, default: free }
  # The body is one call or an array of them.
  methods:  { table: methods, list: { min: 1, max: 1_000 }, from: body method }

tables:
  methods:
    exact: true        # letter case counts, as it does for the node
    otherwise: other   # the row for any method that is not listed
    columns:                  [units, paid_only]
    rows:
      eth_blockNumber:        [   10,     false]
      eth_call:               [   26,     false]
      eth_getLogs:            [   75,     false]
      debug_traceTransaction: [  309,      true]
      other:                  [   20,     false]
  tiers:
    columns: [per_second,   burst]
    rows:
      free:  [       500,   5_000]
      payg:  [    10_000, 100_000]

overrides:
  api_key:
    demo-payg: { tier: payg }

limits:
  units: { kind: token_bucket, by: api_key, limit: tier.per_second, per: second, burst: tier.burst }

routes:
  calls:
    path: /v2/{api_key}
    guards:
      - { require: tier != "free" || !any(methods.paid_only), message: This method needs a paid plan. }
    cost: sum(methods.units)
  unknown:
    path: /**
    refuse: { status: 404, code: not_found, message: Send calls to /v2/YOUR_KEY. }
