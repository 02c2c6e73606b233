ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock README.md ./
COPY migrations migrations
COPY examples/own_backend.rs examples/
COPY src src
RUN cargo install --locked --path . --root /out && rm -rf target

FROM ${BASE_IMAGE}
RUN useradd --system --uid 10135 --user-group ussid \
 && install -d -o ussid -g ussid /var/lib/ussid
COPY --from=build /out/bin/ussid /usr/local/bin/ussid
USER 10135
WORKDIR /var/lib/ussid
ENV USSID_CONFIG=/etc/ussid/ussid.toml
ENTRYPOINT ["ussid"]
CMD ["serve"]
