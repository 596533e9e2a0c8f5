# promtool test rules deploy/monitoring/alerts-test.yaml
# Each alert is quiet for ten healthy minutes, and fires after that.
rule_files: [alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="weir"}', values: 1x9 0x30 }
    alert_rule_test:
      - { alertname: WeirDown, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirDown
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical, job: weir }
            exp_annotations:
              summary: Weir does not answer, so Envoy lets requests through or refuses them all.
  - interval: 1m
    input_series:
      - { series: 'weir_store_healthy', values: 1x9 0x30 }
    alert_rule_test:
      - { alertname: WeirStoreFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirStoreFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Redis is unreachable or the data folder cannot be written; /healthcheck says why.
  - interval: 1m
    input_series:
      - { series: 'weir_store_failures_total{reason="unavailable"}', values: 0x9 600+600x30 }
    alert_rule_test:
      - { alertname: WeirStoreErrors, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirStoreErrors
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, reason: unavailable }
            exp_annotations:
              summary: Decisions are being made without the store, because it is full or too slow.
  - interval: 1m
    input_series:
      - { series: 'weir_store_failures_total{reason="unavailable"}', values: 0x9 1x30 }
      - { series: 'weir_store_backlog_dropped_total', values: 0x9 1x30 }
    alert_rule_test:
      - { alertname: WeirFellBack, eval_time: 9m, exp_alerts: [] }
      - { alertname: WeirChargesLost, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirFellBack
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A decision was made without Redis; the log has Redis's own words.
      - alertname: WeirChargesLost
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Redis has been away for so long that a replica no longer keeps all that it serves.
  - interval: 1m
    input_series:
      - { series: 'weir_live_keys', values: 10x9 90x30 }
      - { series: 'weir_max_keys', values: 100x40 }
    alert_rule_test:
      - { alertname: WeirNearlyFull, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirNearlyFull
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: At --max-keys or --max-marks, new subjects are refused with 503.
  - interval: 1m
    input_series:
      - { series: 'weir_policy_valid', values: 1x9 0x30 }
    alert_rule_test:
      - { alertname: WeirPolicyRefused, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirPolicyRefused
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The latest policy has mistakes. The old one is in force, and a restart would fail.
  - interval: 1m
    input_series:
      - { series: 'weir_unknown_domain_requests_total', values: 0x9 1+1x30 }
    alert_rule_test:
      - { alertname: WeirUnknownDomain, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirUnknownDomain
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Requests name a domain that has no policy, and are not limited.
  - interval: 1m
    input_series:
      - { series: 'weir_unmatched_requests_total{domain="d"}', values: 0x9 10+10x30 }
      - { series: 'weir_decisions_total{domain="d"}', values: 0+100x40 }
    alert_rule_test:
      - { alertname: WeirUnmatchedRequests, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirUnmatchedRequests
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, domain: d }
            exp_annotations:
              summary: Over 5% of requests match no route, and are not limited.
  - interval: 1m
    input_series:
      - { series: 'weir_receipts_total{domain="d",result="expired"}', values: 0x9 60+60x30 }
    alert_rule_test:
      - { alertname: WeirReceiptsLost, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirReceiptsLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, domain: d }
            exp_annotations:
              summary: Responses are not being settled. Check the signing keys and settle_within.
  - interval: 1m
    input_series:
      - { series: 'weir_decision_duration_seconds_bucket{le="0.001"}', values: 0+100x9 900x30 }
      - { series: 'weir_decision_duration_seconds_bucket{le="0.01"}', values: 0+100x40 }
      - { series: 'weir_decision_duration_seconds_bucket{le="+Inf"}', values: 0+100x40 }
    alert_rule_test:
      - { alertname: WeirSlow, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirSlow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: One decision in a hundred takes over 5 ms.
  - interval: 1m
    input_series:
      - { series: 'weir_build_info', values: 1x9 stale }
    alert_rule_test:
      - { alertname: WeirAbsent, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirAbsent
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No replica is being scraped, so Weir may be gone and its other alerts cannot fire.
  - interval: 1m
    input_series:
      - { series: 'envoy_cluster_ratelimit_failure_mode_allowed', values: _x10 1x30 }
    alert_rule_test:
      - { alertname: EnvoyFailsOpen, eval_time: 9m, exp_alerts: [] }
      - alertname: EnvoyFailsOpen
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Envoy has let requests through without an answer from Weir.
  - interval: 1m
    input_series:
      - { series: 'envoy_http_ext_proc_failure_mode_allowed', values: 0x9 1x30 }
    alert_rule_test:
      - { alertname: EnvoyFailsOpen, eval_time: 9m, exp_alerts: [] }
      - alertname: EnvoyFailsOpen
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Envoy has let requests through without an answer from Weir.
  - interval: 1m
    input_series:
      - { series: 'envoy_cluster_ratelimit_error', values: 0x9 1+1x30 }
    alert_rule_test:
      - { alertname: EnvoyCannotAsk, eval_time: 9m, exp_alerts: [] }
      - alertname: EnvoyCannotAsk
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: Calls from Envoy to Weir fail, and the policy's on_unreachable answers.
  - interval: 1m
    input_series:
      - { series: 'weir_orphaned_settings', values: 0x9 3x30 }
    alert_rule_test:
      - { alertname: WeirOrphanedSettings, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirOrphanedSettings
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A change of policy has left overrides or kill switches without effect.
  - interval: 1m
    input_series:
      - { series: 'weir_ledger_healthy', values: 1x9 0x30 }
    alert_rule_test:
      - { alertname: WeirLedgerFailing, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirLedgerFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Usage is waiting in a replica's memory, and a crash would lose it; /healthcheck says why.
  - interval: 1m
    input_series:
      - { series: 'weir_ledger_overflow_total{domain="d"}', values: 0x9 1+1x30 }
    alert_rule_test:
      - { alertname: WeirLedgerOverflow, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirLedgerOverflow
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, domain: d }
            exp_annotations:
              summary: The ledger has max_subjects, and sums further subjects as (others).
  - interval: 1m
    input_series:
      - { series: 'weir_delivery_lag_seconds', values: 0x9 60+60x30 }
    alert_rule_test:
      - { alertname: WeirDeliveryLate, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirDeliveryLate
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: The webhook has not taken a record that is ten minutes old.
  - interval: 1m
    input_series:
      - { series: 'weir_records_undelivered_total', values: 0x9 1+1x30 }
    alert_rule_test:
      - { alertname: WeirRecordsLost, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirRecordsLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: Records were dropped at --max-records before their delivery. Reports still have that usage.
  - interval: 1m
    input_series:
      - { series: 'weir_decisions_total{domain="d"}', values: 0+100x40 }
      - { series: 'weir_estimates_total{domain="d",cause="cut"}', values: 0+1x9 20+10x30 }
      - { series: 'weir_estimates_total{domain="d",cause="unsettled"}', values: 0x9 1x30 }
    alert_rule_test:
      - { alertname: WeirManyResponsesCut, eval_time: 9m, exp_alerts: [] }
      - { alertname: WeirChargesEstimated, eval_time: 9m, exp_alerts: [] }
      - alertname: WeirManyResponsesCut
        eval_time: 30m
        exp_alerts:
          - exp_labels: { severity: warning, domain: d }
            exp_annotations:
              summary: Over 5% of requests are charged an estimate, because their responses stop early.
      - alertname: WeirChargesEstimated
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, domain: d, cause: unsettled }
            exp_annotations:
              summary: Requests have been charged an estimate. The log names the route, and says what to check.
