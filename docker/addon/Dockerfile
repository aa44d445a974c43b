# Built by the Supervisor, in the folder that ./assemble makes.
FROM rust:1.95-alpine AS build
RUN apk add --no-cache musl-dev
WORKDIR /build
COPY Cargo.toml Cargo.lock README.md ./
COPY src src
RUN cargo build --release --locked --no-default-features

FROM alpine:3.22
RUN apk add --no-cache curl jq
COPY --from=build /build/target/release/fieldbridge /usr/local/bin/fieldbridge
COPY start /start
CMD ["sh", "/start"]
