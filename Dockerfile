# Run deploy/make-wheels.sh first, with the same Python version as the base: the build itself uses no network.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
COPY dist/wheels /wheels
RUN python3 -m venv /opt/tunegate \
    && /opt/tunegate/bin/pip install --quiet --no-cache-dir --no-index --find-links /wheels tunegate

FROM ${BASE}
RUN useradd --uid 8470 --user-group --no-create-home --home-dir /var/lib/tunegate --shell /usr/sbin/nologin tunegate \
    && install -d -o tunegate -g tunegate -m 0700 /var/lib/tunegate
COPY --from=build /opt/tunegate /opt/tunegate
COPY deploy/healthcheck.py /opt/tunegate/healthcheck.py
# The caches are in the volume, since the root file system may be read-only.
ENV PATH=/opt/tunegate/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/tunegate/cache/numba \
    MPLCONFIGDIR=/var/lib/tunegate/cache/matplotlib
USER 8470:8470
WORKDIR /var/lib/tunegate
VOLUME /var/lib/tunegate
EXPOSE 8470
HEALTHCHECK --interval=30s --timeout=15s --start-period=60s CMD ["python3", "/opt/tunegate/healthcheck.py"]
ENTRYPOINT ["tunegate"]
CMD ["serve", "/etc/tunegate/site.toml"]
