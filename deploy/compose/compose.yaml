# docker compose -f deploy/compose/compose.yaml up --build
# The API is on port 10000, Weir's status page on 8080 and Prometheus on 9090.
services:
  weir:
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    command: [serve, --policy, /etc/weir/policies, --data-dir, /var/lib/weir]
    environment: [WEIR_ADMIN_TOKEN]
    read_only: true
    stop_grace_period: 11m # for open streams
    volumes: ["../../policies:/etc/weir/policies:ro", "weir-data:/var/lib/weir"]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081"]
  envoy:
    image: envoyproxy/envoy:v1.40.0
    volumes: ["./envoy.yaml:/etc/envoy/envoy.yaml:ro"]
    ports: ["127.0.0.1:10000:10000"]
    depends_on: [weir, api]
  api: # stands in for yours
    image: traefik/whoami:v1.10
  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yaml:/etc/prometheus/prometheus.yml:ro
      - ../monitoring/alerts.yaml:/etc/prometheus/alerts.yaml:ro
    ports: ["127.0.0.1:9090:9090"]
volumes:
  weir-data:
