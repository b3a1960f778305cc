# Kafka, a Ray head, a Ray worker, one job and its HTTP front, on one host. See docs/deployment.md.
x-ray-node: &ray-node
  image: shadowprice:0.3.0
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: "${RAY_AUTH_TOKEN:?set it to a secret, such as the output of openssl rand -hex 32}"
  init: true
  restart: unless-stopped
  shm_size: 512m

services:
  kafka:
    image: apache/kafka:4.3.1
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # The defaults need three brokers, and no transaction could commit on one.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server kafka:19092 --list
      interval: 15s
      timeout: 15s
      start_period: 60s

  ray-head:
    <<: *ray-node
    # Ray would otherwise guess its address.
    command:
      - bash
      - -c
      - >-
        exec ray start --block --head --port=6379 --num-cpus=0 --include-dashboard=false
        --node-ip-address=$$(hostname -i) --object-store-memory=209715200
    healthcheck:
      test: ray health-check --address=ray-head:6379
      interval: 15s
      timeout: 15s
      start_period: 60s

  ray-worker:
    <<: *ray-node
    command:
      - bash
      - -c
      - >-
        exec ray start --block --address=ray-head:6379
        --node-ip-address=$$(hostname -i) --object-store-memory=209715200
    depends_on:
      ray-head: {condition: service_healthy}

  job:
    <<: *ray-node
    # A driver needs a Ray node in its own container. With no CPUs, this one is given no actor.
    command:
      - bash
      - -c
      - >-
        ray start --address=ray-head:6379 --num-cpus=0
        --node-ip-address=$$(hostname -i) --object-store-memory=209715200 &&
        exec shadowprice run --problem /etc/shadowprice/problem/problem.toml
        --bootstrap kafka:19092 --job ads --shards 2 --ray ray-head:6379 --metrics 0.0.0.0:9464
    volumes: ["./example:/etc/shadowprice/problem:ro"]
    ports: ["127.0.0.1:9464:9464"]
    stop_grace_period: 30s
    healthcheck:
      test: python -c "from urllib.request import urlopen; urlopen('http://127.0.0.1:9464/health')"
      interval: 15s
      timeout: 5s
      start_period: 180s
    depends_on:
      kafka: {condition: service_healthy}
      ray-head: {condition: service_healthy}
      ray-worker: {condition: service_started}

  front:
    image: shadowprice:0.3.0
    environment:
      SHADOWPRICE_TOKEN: "${SHADOWPRICE_TOKEN:-}"  # It does not start without one.
    init: true
    restart: unless-stopped
    command: shadowprice serve --job ads --bootstrap kafka:19092 --host 0.0.0.0 --port 8000
    ports: ["127.0.0.1:8000:8000"]
    stop_grace_period: 30s
    healthcheck:
      test: python -c "from urllib.request import urlopen; urlopen('http://127.0.0.1:8000/health')"
      interval: 15s
      timeout: 5s
      start_period: 180s
    depends_on:
      job: {condition: service_healthy}

volumes:
  kafka:
