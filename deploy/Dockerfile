# One image for Ray's head, its workers and the job. From the top of the checkout:
#   docker build --file deploy/Dockerfile --tag shadowprice:0.3.0 .
FROM python:3.11-slim-bookworm

# KubeRay submits and probes through Ray's dashboard, which needs the `default` extra. There is no
# virtual environment, since a login shell would drop it from the PATH.
RUN --mount=target=/source,rw \
    pip install --no-cache-dir --constraint /source/constraints.txt '/source[confluent]' 'ray[default]'

# A number, so that Kubernetes can tell that it is not root.
RUN useradd --uid 10001 --create-home shadowprice
USER 10001
WORKDIR /home/shadowprice
ENV HOME=/home/shadowprice PYTHONUNBUFFERED=1 RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# Finding this file, Ray does not ask the clouds' metadata addresses where it runs.
RUN echo '{}' > ray_bootstrap_config.yaml

# Fill the compile cache. It stays writable, since another policy or processor compiles again.
COPY deploy/example example
RUN shadowprice replay example/requests.csv --problem example/problem.toml --shards 2 --no-optimum
RUN python -c "from shadowprice.cluster.ray.warmup import warm; warm('adaptive')" && \
    python -c "from shadowprice.server.warmup import warm; warm('adaptive')"

CMD ["shadowprice", "--help"]
