# From the repository's root: docker build --file deploy/Dockerfile --tag plugmirror .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
# The binary is static, so that it can be copied from this image into any other.
RUN cargo rustc --release --locked --bin plugmirror -- -C target-feature=+crt-static

FROM debian:bookworm-slim
# git and ssh fetch modules and repositories, and git serves those. tini reaps the helpers of a clone that was cut short.
# OpenShift runs the image as any user of the group 0, so that group may write the data folder,
# and libnss-wrapper gives that user the name that ssh insists on.
# Versions are not pinned, so that a rebuild takes Debian's security updates.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates git libnss-wrapper openssh-client tini \
    && rm -rf /var/lib/apt/lists/* /usr/share/doc /usr/share/perl /usr/lib/*/perl /usr/lib/*/libperl* \
    && useradd --no-log-init --uid 65532 --user-group --home-dir /var/lib/plugmirror --create-home plugmirror \
    && chgrp 0 /var/lib/plugmirror && chmod 770 /var/lib/plugmirror
COPY --from=build /src/target/release/plugmirror /usr/local/bin/
USER 65532:65532
ENV PLUGMIRROR_DATA_DIR=/var/lib/plugmirror
EXPOSE 8080 9090
ENTRYPOINT ["tini", "--", "plugmirror"]
CMD ["serve", "--http", ":8080", "--admin", ":9090"]
