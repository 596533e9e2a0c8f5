# From the project's root: docker build -f deploy/Dockerfile -t weir .
# The runtime base needs only a C library as new as the build's.
ARG BUILD_BASE=docker.io/library/rust:1.95-bookworm
ARG RUNTIME_BASE=docker.io/library/debian:bookworm-slim

FROM $BUILD_BASE AS build
ARG CARGO_FLAGS
WORKDIR /build
COPY . .
RUN cargo install --locked --path . --root /out $CARGO_FLAGS && strip /out/bin/weir \
    && mkdir /out/data /out/links && ln -s /usr/local/bin/weir /out/links/ratelimit

FROM $RUNTIME_BASE
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/weir /usr/local/bin/
# Started as /bin/ratelimit, Weir stands in for envoyproxy/ratelimit, whose variables then win over those below.
COPY --from=build /out/links/ /bin/
COPY --from=build --chown=65532:65532 /out/data /var/lib/weir
USER 65532:65532
ENV WEIR_GRPC_ADDR=0.0.0.0:8081 WEIR_HTTP_ADDR=0.0.0.0:8080 WEIR_LOG_FORMAT=json
EXPOSE 8080 8081
ENTRYPOINT ["weir"]
CMD ["serve", "--policy", "/etc/weir/policies"]
