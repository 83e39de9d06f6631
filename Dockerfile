# Both on one Debian release: the binary is linked against the first one's glibc.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-slim-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
# `release` is the quick build, and `dist` the fastest binary.
ARG PROFILE=release
WORKDIR /build
RUN if [ "$PROFILE" = dist ] && ! command -v h2load; then \
        apt-get update \
        && apt-get install -y --no-install-recommends curl nghttp2-client nginx openssl \
        && rustup component add llvm-tools; \
    fi
# The dependencies get a layer of their own, which is reused until the manifest or the lock file
# changes. Empty files stand in for the sources that the manifest names.
COPY Cargo.toml Cargo.lock ./
RUN mkdir src benches \
    && touch src/lib.rs benches/hot_path.rs \
    && cargo build --profile "$PROFILE" --locked --lib
COPY dist dist
COPY src src
# Cargo goes by modification times, and the copied sources are older than the empty ones.
RUN touch src/lib.rs src/main.rs \
    && if [ "$PROFILE" = dist ]; then dist/build; else cargo build --release --locked --bin doorward; fi \
    && mkdir -p /out/data \
    && mv "target/$PROFILE/doorward" /out/

# This base brings glibc, libgcc and the CA roots. It has no shell, so nothing can be RUN here.
FROM ${RUNTIME_IMAGE}
COPY --from=build /out/doorward /usr/local/bin/doorward
COPY --from=build --chown=65532:65532 /out/data /var/lib/doorward
COPY LICENSE /usr/share/doc/doorward/LICENSE
ENV DOORWARD_CONFIG=/etc/doorward/doorward.yaml
# Where huge pages are always on, memory would otherwise grow 2 MiB at a time.
ENV MIMALLOC_ALLOW_THP=0
WORKDIR /
# A number, because Kubernetes cannot check runAsNonRoot against a name.
USER 65532:65532
EXPOSE 4180
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s --retries=3 \
    CMD ["/usr/local/bin/doorward", "healthcheck"]
ENTRYPOINT ["/usr/local/bin/doorward"]
CMD ["run"]
