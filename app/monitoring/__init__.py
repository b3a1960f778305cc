"""The metrics, health checks and console that a Kafka job and a server share."""
