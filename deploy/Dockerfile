# From the project's root: docker build -f deploy/Dockerfile -t weir .
FROM rust:1.95-bookworm AS build
WORKDIR /build
COPY . .
RUN cargo build --release --locked && strip target/release/weir && mkdir /data

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /build/target/release/weir /usr/local/bin/
COPY --from=build --chown=65532:65532 /data /var/lib/weir
USER 65532:65532
ENV WEIR_GRPC_ADDR=0.0.0.0:8081 WEIR_HTTP_ADDR=0.0.0.0:8080 WEIR_LOG_FORMAT=json
EXPOSE 8080 8081
ENTRYPOINT ["weir"]
CMD ["serve", "--policy", "/etc/weir/policies"]
