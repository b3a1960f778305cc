"""Tell a file's code page from names that are known to be in it."""

import re
import unicodedata
from collections.abc import Iterable

from shadowprice.stream.base.text import blocks, is_unmarked_code_page
from shadowprice.stream.base.unpack import File

# The commonest first, since that one is named where several read a file alike.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("gbk", "cp932", "cp949", "cp950", "euc_jp", "mac_roman", "cp850", "cp852", "cp866"),
    *("iso8859_2", "iso8859_15", "koi8_r"),
)
_MOST_FIELDS = 50_000
_SEPARATORS = bytes.maketrans(b',;\t|"', b"\n" * 5)
_NEVER_TEXT = re.compile("[\x80-\x9f\ufffd]")


def settled_code_page(files: Iterable[File], names: Iterable[str]) -> str | None:
    """The code page in which the files that are not UTF-8 spell the most of these names.

    None if no name is found, or if code pages that find as many differ on the rest of the text.
    """
    known = _spelt(_fields("\n".join(names).encode(errors="replace")), "utf-8")
    fields = _all_fields(files) if known else set()
    readings = {page: _spelt(fields, page) for page in _CODE_PAGES}
    found = {
        page: len(known & text)
        for page, text in readings.items()
        if not any(map(_NEVER_TEXT.search, text))
    }
    most = max(found.values(), default=0)
    if not most:
        return None
    first, *rivals = (page for page, count in found.items() if count == most)
    return first if all(readings[page] == readings[first] for page in rivals) else None


def _all_fields(files: Iterable[File]) -> set[bytes]:
    fields: set[bytes] = set()
    for file in filter(is_unmarked_code_page, files):
        for block in blocks(file, "latin-1"):  # which keeps every byte
            fields |= _fields(block.data.decode().encode("latin-1"))
            if len(fields) > _MOST_FIELDS:
                return fields
    return fields


def _fields(data: bytes) -> set[bytes]:
    return {x for x in set(data.translate(_SEPARATORS).split(b"\n")) if not x.isascii()}


def _spelt(fields: Iterable[bytes], page: str) -> set[str]:
    return {unicodedata.normalize("NFC", x.decode(page, "replace").strip()) for x in fields}
