"""The library's calls over HTTP, to a server or to the fronts of a Kafka job."""
