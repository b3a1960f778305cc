"""Currency signs around numbers."""

import pyarrow as pa
import pyarrow.compute as pc

_CODES = (
    "USD|EUR|GBP|JPY|CNY|INR|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|SGD|HKD|KRW|TRY"
    "|AED|ARS|BDT|BGN|BHD|BOB|CLP|COP|CRC|DOP|DZD|EGP|GEL|GHS|GTQ|IDR|ILS|ISK|JOD|KES|KWD|KZT|LKR"
    "|MAD|MYR|NGN|NPR|OMR|PEN|PHP|PKR|QAR|RMB|RON|RSD|RUB|SAR|THB|TND|TWD|TZS|UAH|UGX|UYU|VND"
)
_LETTERS = r"(?:[kK]r|Rs|Rp|S?Fr|S/|лв|руб|грн)\.?|zł|Kč|Ft|lei|TL|RM|R|KSh|đ|円|元|원"  # noqa: RUF001
_SIGN = rf"(?:[A-Z]{{1,3}} ?|Mex)?\p{{Sc}}(?: ?(?:US|CA|AU))?|{_CODES}|{_LETTERS}"
# Beside these, 150.000 is more likely a whole number than one with three decimals.
GROUPED_BY_POINTS = ("Rp", "Rp.", "IDR", "₫", "đ", "VND", "CLP", "COP", "ARS", "Ft", "TL", "lei")
_GAP = r"[ \x{a0}\x{202f}]*"
_AMOUNT = (
    rf"^(?P<minus>[-+]?)(?P<before>{_SIGN})?{_GAP}"
    rf"(?P<number>[-+]?[\d.,].*?){_GAP}(?P<after>{_SIGN})?$"
)


def split_currency(text: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """Each cell without its sign, and the signs, with null for none. None if no cell has one."""
    if not pc.any(pc.match_substring_regex(text, _SIGN)).as_py():
        return text, None
    minus, before, number, after = pc.extract_regex(text, _AMOUNT).flatten()
    signed = pc.fill_null(pc.xor(pc.not_equal(before, ""), pc.not_equal(after, "")), False)
    if not pc.any(signed).as_py():
        return text, None
    bare = pc.if_else(signed, pc.binary_join_element_wise(minus, number, ""), text)
    return bare, pc.if_else(signed, pc.binary_join_element_wise(before, after, ""), None)
