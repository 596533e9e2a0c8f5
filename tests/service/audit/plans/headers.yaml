# A plan for the rate-limit filter, with a route for each thing that a missing header can mean.
domain: headers

attributes:
  api_key:  { secret: true, from: header x-api-key }
  endpoint: { type: path, from: path }
  asked:    { type: integer, default: 0, from: query limit }

measures:
  rows:    { from: header x-rows, estimate: asked }
  pages:   { from: header x-pages, estimate: asked, otherwise: 3 }
  extras:  { from: header x-extras, estimate: asked, optional: true }
  seconds: { from: header x-seconds, estimate: asked, type: decimal }

limits:
  spend: { kind: allowance, by: api_key, limit: 1_000_000 }

ledger: true

defaults:
  refund_when: response.status >= 500

routes:
  rows:    { path: /rows, cost: 10 + 2 * rows }
  pages:   { path: /pages, cost: 10 + 2 * pages }
  extras:  { path: /extras, cost: 10 + 2 * extras }
  seconds: { path: /seconds, cost: 10 + 2 * seconds }
  unknown: { path: /**, cost: 0, refuse: { status: 404 } }
