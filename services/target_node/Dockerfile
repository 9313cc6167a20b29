# From the repository's root: docker build -f services/target_node/Dockerfile -t fedsitl-target .
ARG BASE=python:3.12-slim
FROM ${BASE}

ENV PATH=/opt/fedsitl/bin:$PATH
COPY . /src
RUN python3 -m venv /opt/fedsitl \
    && pip install --no-cache-dir -c /src/constraints.txt '/src[formats,postgres]' \
    && fedsitl compile \
    && useradd --uid 10001 --home-dir /tmp fedsitl \
    && install -d -o fedsitl -m 700 /state /site

ENV FEDSITL_SITE=/site/site.toml FEDSITL_STATE_DIR=/state FEDSITL_HOST=0.0.0.0 FEDSITL_PORT=8000
# On another processor than the builder's, the first start compiles the solver again, into here.
ENV NUMBA_CACHE_DIR=/state/solver
USER 10001
VOLUME /state
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=20s --start-period=5m CMD ["fedsitl", "target", "health"]
CMD ["fedsitl", "target", "serve"]
