"""How a job stands, from its state topic alone, so that it need not be running."""

from typing import Any

from shadowprice.algos.status.rows import status_in
from shadowprice.cluster.recovery.store import KafkaStore
from shadowprice.job.stored import StoredJob


def status_of(
    store: KafkaStore, resource: str | None = None, user: str | None = None
) -> dict[str, Any]:
    """Spend is as committed, and prices are as last saved. With a resource, only its row."""
    stored = StoredJob(store.read(), store.topics)
    own = stored.own_status(store.request_bounds()) if resource is None else {}
    return own | status_in(stored.view(user), resource)
