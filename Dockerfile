ARG BUILD_IMAGE=rust:1.95-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

FROM ${BUILD_IMAGE} AS build
WORKDIR /build

# The dependencies alone first, so that a change to the source reuses their layer.
COPY Cargo.toml Cargo.lock ./
COPY benches benches
RUN mkdir src /state \
    && echo 'fn main() {}' > src/main.rs \
    && cargo build --release --locked

COPY src src
RUN touch src/main.rs && cargo build --release --locked

FROM ${RUNTIME_IMAGE}
COPY --from=build /build/target/release/masv-proxy /usr/local/bin/masv-proxy
COPY --from=build --chown=65532:65532 /state /var/lib/masv-proxy
USER 65532:65532
ENV MASV_PROXY_STATE_DIR=/var/lib/masv-proxy
# Large uploads need temporary files, and the root may be read-only.
ENV TMPDIR=/var/lib/masv-proxy
VOLUME /var/lib/masv-proxy
EXPOSE 8787
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["/usr/local/bin/masv-proxy", "wait", "--timeout", "3s"]
ENTRYPOINT ["/usr/local/bin/masv-proxy"]
