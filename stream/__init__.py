"""Requests in, decisions out: message formats, log files and Kafka."""
