groups:
  - name: weir
    rules:
      - alert: WeirDown
        expr: up{job="weir"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Weir does not answer, so Envoy lets requests through or refuses them all.
      - alert: WeirAbsent
        expr: absent(weir_build_info)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No replica is being scraped, so Weir may be gone and its other alerts cannot fire.
      # These two read Envoy's own metrics. Its rate-limit counters first appear at 1, which `increase` misses.
      - alert: EnvoyFailsOpen
        expr: >-
          increase(envoy_cluster_ratelimit_failure_mode_allowed[5m]) > 0
          or (envoy_cluster_ratelimit_failure_mode_allowed > 0 unless envoy_cluster_ratelimit_failure_mode_allowed offset 5m)
          or increase(envoy_http_ext_proc_failure_mode_allowed[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Envoy has let requests through without an answer from Weir.
      - alert: EnvoyCannotAsk
        expr: >-
          increase(envoy_cluster_ratelimit_error[5m]) > 0
          or (envoy_cluster_ratelimit_error > 0 unless envoy_cluster_ratelimit_error offset 5m)
          or increase(envoy_http_ext_proc_streams_failed[5m]) > 0
          or increase(envoy_http_ext_proc_message_timeouts[5m]) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Calls from Envoy to Weir fail, and the policy's on_unreachable answers.
      - alert: WeirStoreFailing
        expr: weir_store_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: Redis is unreachable or the data folder cannot be written; /healthcheck says why.
      - alert: WeirFellBack
        expr: sum(increase(weir_store_failures_total{reason="unavailable"}[5m])) > 0
        labels: { severity: warning }
        annotations:
          summary: A decision was made without Redis; the log has Redis's own words.
      - alert: WeirChargesLost
        expr: increase(weir_store_backlog_dropped_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Redis has been away for so long that a replica no longer keeps all that it serves.
      - alert: WeirStoreErrors
        expr: sum by (reason) (rate(weir_store_failures_total[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Decisions are being made without the store, because it is full or too slow.
      - alert: WeirNearlyFull
        expr: weir_live_keys / weir_max_keys > 0.85 or weir_live_marks / weir_max_marks > 0.85
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: At --max-keys or --max-marks, new subjects are refused with 503.
      - alert: WeirPolicyRefused
        expr: weir_policy_valid == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The latest policy has mistakes. The old one is in force, and a restart would fail.
      - alert: WeirOrphanedSettings
        expr: weir_orphaned_settings > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: A change of policy has left overrides or kill switches without effect.
      - alert: WeirUnknownDomain
        expr: rate(weir_unknown_domain_requests_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Requests name a domain that has no policy, and are not limited.
      - alert: WeirUnmatchedRequests
        expr: sum by (domain) (rate(weir_unmatched_requests_total[5m])) / sum by (domain) (rate(weir_decisions_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of requests match no route, and are not limited.
      - alert: WeirReceiptsLost
        expr: sum by (domain) (rate(weir_receipts_total{result=~"invalid|expired"}[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Responses are not being settled. Check the signing keys and settle_within.
      # Some clients always leave early, so a cut response is a concern only if there are many.
      - alert: WeirManyResponsesCut
        expr: sum by (domain) (rate(weir_estimates_total{cause="cut"}[5m])) / sum by (domain) (rate(weir_decisions_total[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Over 5% of requests are charged an estimate, because their responses stop early.
      - alert: WeirChargesEstimated
        expr: sum by (domain, cause) (increase(weir_estimates_total{cause!="cut"}[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: Requests have been charged an estimate. The log names the route, and says what to check.
      - alert: WeirLedgerFailing
        expr: weir_ledger_healthy == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Usage is waiting in a replica's memory, and a crash would lose it; /healthcheck says why.
      - alert: WeirLedgerOverflow
        expr: sum by (domain) (increase(weir_ledger_overflow_total[15m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The ledger has max_subjects, and sums further subjects as (others).
      - alert: WeirDeliveryLate
        expr: max(weir_delivery_lag_seconds) > 600
        labels: { severity: warning }
        annotations:
          summary: The webhook has not taken a record that is ten minutes old.
      - alert: WeirRecordsLost
        expr: increase(weir_records_undelivered_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: Records were dropped at --max-records before their delivery. Reports still have that usage.
      - alert: WeirSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(weir_decision_duration_seconds_bucket[5m]))) > 0.005
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One decision in a hundred takes over 5 ms.
