"""Load or compile every kernel that a server will call, before any request has to wait."""

from shadowprice.algos.runtime.warmup import freeze, warm_processor


def warm(policy: str) -> None:
    """For a process that will decide under this policy."""
    warm_processor(policy)
    freeze()
