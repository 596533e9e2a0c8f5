# Traefik asks Weir about each request. This is for the domain market-data; see docs/proxies.md.
# Load it with `--providers.file.filename`.
http:
  routers:
    api: { rule: "PathPrefix(`/`)", middlewares: [weir], service: api }
  middlewares:
    weir:
      forwardAuth:
        address: http://127.0.0.1:8080/v1/check/market-data
        # These go to your back end. Traefik cannot put them on the response, so the back end must.
        authResponseHeadersRegex: (?i)^x-(ratelimit|weir)-
  services:
    api:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:3000" }]
