# A static binary and the public trust roots, and nothing else.
FROM rust:1.95-alpine AS build
RUN apk add --no-cache build-base ca-certificates cmake
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin flowgrant && cp target/release/flowgrant /flowgrant

FROM scratch
LABEL org.opencontainers.image.title="flowgrant" \
      org.opencontainers.image.description="A Kubernetes operator that puts workflow access in Git" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /flowgrant /src/LICENSE /
ENV SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt
USER 65532:65532
ENTRYPOINT ["/flowgrant"]
CMD ["run"]
