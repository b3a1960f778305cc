"""`shadowprice serve --job`: the server's routes, answered by a Kafka job."""
