"""The fields of a table of one record, as attributes: many times quicker than numpy's own."""

from typing import Any

import numpy as np

from shadowprice.algos.base.arrays import Records


class _Attributes:
    def __init__(self, table: Records) -> None:
        places = {name: at for at, name in enumerate(table.dtype.names)}
        vars(self).update(_table=table, _places=places, _values=table.view(np.float64))

    def __getattr__(self, name: str) -> Any:
        if name not in self._places:
            raise AttributeError(name)
        return self._values[self._places[name]]

    def __setattr__(self, name: str, value: float) -> None:
        self._values[self._places[name]] = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _Attributes, (self._table,)


def attributes(table: Records) -> Any:
    """An object that reads and writes the table, all of whose fields are floats."""
    return _Attributes(table)
