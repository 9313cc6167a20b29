# From the repository's root: docker build -f services/source_node/Dockerfile -t fedsitl-source .
ARG BASE=python:3.12-slim
FROM ${BASE}

COPY . /src
RUN python3 -m venv /opt/fedsitl \
    && /opt/fedsitl/bin/pip install --no-cache-dir -c /src/constraints.txt /src \
    && /opt/fedsitl/bin/fedsitl compile \
    && useradd --uid 10001 --create-home fedsitl \
    && install -d -o fedsitl -m 700 /state /site

ENV PATH=/opt/fedsitl/bin:$PATH FEDSITL_STATE_DIR=/state FEDSITL_HOST=0.0.0.0 FEDSITL_PORT=8001
USER 10001
VOLUME /state
EXPOSE 8001
HEALTHCHECK --interval=10s --start-period=5m CMD ["python", "-c", "import httpx, os; \
httpx.get('http://127.0.0.1:%s/readyz' % os.environ['FEDSITL_PORT'], trust_env=False).raise_for_status()"]
CMD ["fedsitl", "source", "serve", "/site/site.toml"]
