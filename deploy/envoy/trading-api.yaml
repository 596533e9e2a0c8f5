# Written by `weir envoy-config` for the domain trading-api. Write it again when the policy changes.
# It uses the ext_proc filter, because the route `trade` needs the request's body.
static_resources:
  listeners:
    - name: api
      address:
        socket_address:
          address: 127.0.0.1
          port_value: 10000
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                route_config:
                  virtual_hosts:
                    - name: api
                      domains:
                        - "*"
                      routes:
                        - match:
                            prefix: /
                          route:
                            cluster: api
                            timeout: 0s
                          request_headers_to_remove:
                            - x-weir-usage-token
                          request_body_buffer_limit: 4194304
                use_remote_address: true
                xff_num_trusted_hops: 0
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                stream_idle_timeout: 600s
                upgrade_configs:
                  - upgrade_type: websocket
                http_filters:
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: x-weir-confirmation-token
                          - remove: x-weir-usage-token
                          - remove: x-user-id
                          - remove: x_api-key
                          - remove: x-api_key
                          - remove: x_api_key
                          - remove: x_confirmation-token
                          - remove: x-confirmation_token
                          - remove: x_confirmation_token
                          - remove: x_request-id
                          - remove: x-request_id
                          - remove: x_request_id
                          - remove: x_weir-confirmation-token
                          - remove: x-weir_confirmation-token
                          - remove: x_weir_confirmation-token
                          - remove: x-weir-confirmation_token
                          - remove: x_weir-confirmation_token
                          - remove: x-weir_confirmation_token
                          - remove: x_weir_confirmation_token
                          - remove: x_weir-usage-token
                          - remove: x-weir_usage-token
                          - remove: x_weir_usage-token
                          - remove: x-weir-usage_token
                          - remove: x_weir-usage_token
                          - remove: x-weir_usage_token
                          - remove: x_weir_usage_token
                          - remove: x_user-id
                          - remove: x-user_id
                          - remove: x_user_id
                  - name: envoy.filters.http.ext_proc
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_proc.v3.ExternalProcessor
                      grpc_service:
                        envoy_grpc:
                          cluster_name: weir_grpc
                        retry_policy:
                          retry_on: "connect-failure,refused-stream,reset-before-request"
                          num_retries: 12
                          retry_back_off:
                            base_interval: 0.005s
                            max_interval: 0.1s
                          retry_host_predicate:
                            - name: envoy.retry_host_predicates.previous_hosts
                              typed_config:
                                "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
                          host_selection_retry_max_attempts: 5
                        initial_metadata:
                          - key: x-weir-domain
                            value: trading-api
                          - key: x-weir-timeout
                            value: 5000m
                          - key: traceparent
                            value: "%REQ(traceparent)%"
                          - key: tracestate
                            value: "%REQ(tracestate)%"
                      message_timeout: 3600s
                      failure_mode_allow: false
                      status_on_error:
                        code: ServiceUnavailable
                      processing_mode:
                        request_header_mode: SEND
                        response_header_mode: SEND
                        response_trailer_mode: SEND
                      allow_mode_override: true
                      request_attributes:
                        - source.address
                      metadata_options:
                        forwarding_namespaces:
                          untyped: []
                        receiving_namespaces:
                          untyped:
                            - envoy.filters.http.ext_proc
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
  clusters:
    - name: api
      type: STATIC
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: 127.0.0.1
                      port_value: 3000
      circuit_breakers:
        thresholds:
          - max_connections: 1000000000
            max_pending_requests: 1000000000
            max_requests: 1000000000
            max_retries: 1000000000
    - name: weir_grpc
      type: STATIC
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: weir_grpc
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: 127.0.0.1
                      port_value: 8081
      circuit_breakers:
        thresholds:
          - max_connections: 1000000000
            max_pending_requests: 1000000000
            max_requests: 1000000000
            max_retries: 1000000000
      connect_timeout: 1s
      health_checks:
        - interval: 0.5s
          no_traffic_interval: 0.5s
          timeout: 1s
          unhealthy_threshold: 2
          healthy_threshold: 1
          grpc_health_check: {}
      outlier_detection:
        split_external_local_origin_errors: true
        consecutive_local_origin_failure: 1
        enforcing_consecutive_5xx: 0
        max_ejection_percent: 100
      common_lb_config:
        healthy_panic_threshold:
          value: 1
        update_merge_window: 0s
      ignore_health_on_host_removal: true
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options:
              max_concurrent_streams: 1000
              max_outbound_frames: 1000000
              connection_keepalive:
                interval: 0.5s
                timeout: 5s
          retry_policy:
            retry_on: "connect-failure,refused-stream,reset-before-request"
            num_retries: 12
            retry_back_off:
              base_interval: 0.005s
              max_interval: 0.1s
            retry_host_predicate:
              - name: envoy.retry_host_predicates.previous_hosts
                typed_config:
                  "@type": type.googleapis.com/envoy.extensions.retry.host.previous_hosts.v3.PreviousHostsPredicate
            host_selection_retry_max_attempts: 5
