"""Send each line of standard input to a job, and print its answer.

    python examples/ask.py HOST:PORT JOB < messages.jsonl

It shows the two things that any client must do: key a request and its settlement by the request's
id, and read committed records only.
"""

import json
import sys

from kafka import KafkaConsumer, KafkaProducer, TopicPartition

bootstrap, job = sys.argv[1:]
producer = KafkaProducer(bootstrap_servers=bootstrap)
consumer = KafkaConsumer(
    bootstrap_servers=bootstrap, isolation_level="read_committed", consumer_timeout_ms=60_000
)
topics = [f"{job}.{role}" for role in ("decisions", "settlements", "rejected")]
places = [TopicPartition(x, number) for x in topics for number in consumer.partitions_for_topic(x)]
consumer.assign(places)
for place, end in consumer.end_offsets(places).items():
    consumer.seek(place, end)

for line in sys.stdin:
    message = json.loads(line)
    key = str(message.get("id", message.get("settle", message.get("void")))).encode()
    sent = producer.send(f"{job}.requests", line.encode(), key=key).get(60)
    source = ("source", f"{sent.partition}:{sent.offset}".encode())
    answer = next((record for record in consumer if source in record.headers), None)
    if answer is None:
        sys.exit(f"no answer in 60 s: is job {job} running?")
    print(answer.value.decode())
producer.close()
consumer.close()
