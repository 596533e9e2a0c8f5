# Written by `weir envoy-config` for the domain market-data. Write it again when the policy changes.
static_resources:
  listeners:
    - name: api
      address:
        socket_address:
          address: 0.0.0.0
          port_value: 10000
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: api
                use_remote_address: true
                normalize_path: true
                merge_slashes: true
                path_with_escaped_slashes_action: REJECT_REQUEST
                route_config:
                  virtual_hosts:
                    - name: api
                      domains:
                        - "*"
                      routes:
                        - match:
                            safe_regex:
                              regex: /v1/usage/?
                          route:
                            cluster: weir_http
                            regex_rewrite:
                              pattern:
                                regex: ^.*$
                              substitution: /v1/usage/self
                        - match:
                            prefix: /
                          route:
                            cluster: api
                          request_headers_to_remove:
                            - x-weir-usage-token
                http_filters:
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          - remove: x-weir-confirmation-token
                          - remove: x-weir-usage-token
                  - name: envoy.filters.http.ratelimit
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ratelimit.v3.RateLimit
                      domain: market-data
                      timeout: 0.1s
                      failure_mode_deny: false
                      status_on_error:
                        code: ServiceUnavailable
                      rate_limit_service:
                        transport_api_version: V3
                        grpc_service:
                          envoy_grpc:
                            cluster_name: weir_grpc
                      rate_limits:
                        - actions:
                            - generic_key:
                                descriptor_key: weir.anchor
                                descriptor_value: envoy
                            - request_headers:
                                descriptor_key: api_key
                                header_name: x-api-key
                                skip_if_absent: true
                            - request_headers:
                                descriptor_key: endpoint
                                header_name: ":path"
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: data_type
                                query_parameter_name: type
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: range_seconds
                                query_parameter_name: range
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: interval_seconds
                                query_parameter_name: interval
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: exchange_count
                                query_parameter_name: exchanges
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: depth
                                query_parameter_name: maxDepth
                                skip_if_absent: true
                            - query_parameters:
                                descriptor_key: age_seconds
                                query_parameter_name: age
                                skip_if_absent: true
                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                local_reply_config:
                  mappers:
                    - status_code: 400
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ratelimit
                            path:
                              - key: status
                            value:
                              double_match:
                                exact: 400
                    - status_code: 403
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ratelimit
                            path:
                              - key: status
                            value:
                              double_match:
                                exact: 403
                    - status_code: 503
                      filter:
                        metadata_filter:
                          match_if_key_not_found: false
                          matcher:
                            filter: envoy.filters.http.ratelimit
                            path:
                              - key: status
                            value:
                              double_match:
                                exact: 503
  clusters:
    - name: api
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: api
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: api
                      port_value: 80
    - name: weir_grpc
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: weir_grpc
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: weir
                      port_value: 8081
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config:
            http2_protocol_options: {}
    - name: weir_http
      type: STRICT_DNS
      dns_lookup_family: V4_PREFERRED
      load_assignment:
        cluster_name: weir_http
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address:
                    socket_address:
                      address: weir
                      port_value: 8080
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options:
            idle_timeout: 60s
          explicit_http_config:
            http_protocol_options: {}
