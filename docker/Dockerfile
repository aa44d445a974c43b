# From the repository's root: docker build -f docker/Dockerfile -t fieldbridge .
FROM rust:1.95-alpine AS build
RUN apk add --no-cache musl-dev
WORKDIR /build
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
RUN cargo build --release --locked

FROM alpine:3.22
RUN adduser -D -H -u 10001 fieldbridge && addgroup fieldbridge dialout
COPY --from=build /build/target/release/fieldbridge /usr/local/bin/fieldbridge
USER fieldbridge
ENV FIELDBRIDGE_CONFIG=/config/bridge.yaml
HEALTHCHECK --interval=30s --timeout=10s --start-period=15s CMD ["fieldbridge", "health"]
ENTRYPOINT ["fieldbridge"]
CMD ["run"]
