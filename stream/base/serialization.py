"""How anything stored becomes bytes: MessagePack, with arrays as their type, shape and content."""

from typing import Any

import msgspec
import numpy as np

from shadowprice.algos.base.errors import InputError

_ARRAY = 1
_TYPES = ("<f8", "<f4", "<i8", "<i4")


def pack(value: object) -> bytes:
    """Plain data and numeric arrays as bytes."""
    return msgspec.msgpack.encode(value, enc_hook=_pack_array)


def unpack(place: str, data: bytes) -> Any:
    """What `pack` was given, with lists for tuples."""
    try:
        return msgspec.msgpack.decode(data, ext_hook=_unpack_array)
    except (ValueError, TypeError) as error:
        raise InputError(f"{place} is damaged: {error}") from None


def require_version(place: str, found: int, known: int) -> None:
    """Refuse what a later release has written."""
    if found > known:
        raise InputError(
            f"{place} has format version {found}, and this release reads up to {known}; "
            "upgrade shadowprice"
        )


def _pack_array(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise NotImplementedError(f"cannot store a {type(value).__name__}")
    array = value.astype(value.dtype.newbyteorder("<"), copy=False)
    return msgspec.msgpack.Ext(_ARRAY, pack((array.dtype.str, array.shape, array.tobytes())))


def _unpack_array(code: int, data: memoryview) -> object:
    kind, shape, content = msgspec.msgpack.decode(data)
    if code != _ARRAY or kind not in _TYPES:
        raise ValueError(f"unknown kind of array {kind!r}")
    return np.frombuffer(content, kind).reshape(shape).copy()
