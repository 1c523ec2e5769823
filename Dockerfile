# A static binary and the public trust roots, and nothing else.
#
# `make image` runs hack/image-root.sh on the host and gives the result as the stage "root", so both ways end alike.
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    hack/image-root.sh /image-root

FROM scratch AS root
COPY --from=build /image-root /

FROM scratch
LABEL org.opencontainers.image.title="flowgrant" \
      org.opencontainers.image.description="A Kubernetes operator that puts workflow access in Git" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=root / /
ENV SSL_CERT_FILE=/etc/ssl/certs/ca-certificates.crt
USER 65532:65532
ENTRYPOINT ["/flowgrant"]
CMD ["run"]
