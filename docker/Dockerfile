# Build from the repository's root: docker build -f docker/Dockerfile -t ourdav .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN docker/build-static /out

FROM scratch
COPY --from=build --chown=65532:65532 /out/data /data
# A second volume, in which the server notes which disk /data is.
COPY --from=build --chown=65532:65532 /out/data /var/lib/ourdav
COPY --from=build /out/root /
USER 65532:65532
WORKDIR /data
VOLUME /data /var/lib/ourdav
ENV OURDAV_LISTEN=0.0.0.0:8080 STATE_DIRECTORY=/var/lib/ourdav
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s CMD ["/ourdav", "health"]
ENTRYPOINT ["/ourdav"]
