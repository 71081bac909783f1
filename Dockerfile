# An image that takes the place of the official Redis one; see docs/containers.md.
# The builder's C library must be no newer than the runtime's.
ARG BUILDER_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS builder
WORKDIR /build
COPY Cargo.toml Cargo.lock build.rs ./
# Cargo wants to find every target that the manifest names.
COPY benches benches
COPY tests/interop/main.rs tests/interop/
COPY src src
RUN cargo build --release --locked --bin larder

FROM ${RUNTIME_IMAGE}
# The account comes first, or redis-tools would make it with an id that existing volumes lack.
RUN groupadd --system --gid 999 redis \
    && useradd --system --uid 999 --gid redis --home-dir /data --shell /usr/sbin/nologin redis \
    && install -d -o redis -g redis /data \
    && apt-get update \
    && apt-get install -y --no-install-recommends redis-tools \
    && rm -rf /var/lib/apt/lists/* \
    && for role in server sentinel check-aof check-rdb; do \
        ln -s larder "/usr/local/bin/redis-$role"; \
    done
COPY --from=builder /build/target/release/larder /usr/local/bin/
COPY deploy/image/ /usr/local/bin/
COPY LICENSE /usr/share/doc/larder/

# Other containers are not on the loopback; publishing a port is what exposes the server.
ENV LARDER_DEFAULTS="protected-mode no"
WORKDIR /data
VOLUME /data
EXPOSE 6379
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m CMD ["larder-healthcheck"]
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["redis-server"]
