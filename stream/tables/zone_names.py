"""The abbreviations of time zones, as in `12:00 AM EST`."""

from datetime import datetime, tzinfo

# Hours ahead of UTC. CST, IST, BST and AST are missing, since each is usual for several zones.
_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10, "brt": -3, "msk": 3, "sast": 2, "wat": 1, "eat": 3},
    **{"pkt": 5, "wib": 7, "sgt": 8, "hkt": 8, "jst": 9, "kst": 9},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}


def offset_of(abbreviation: str, year: int, zone: tzinfo) -> float | None:
    """Seconds ahead of UTC, or None if unknown. What it means in the problem's zone comes first."""
    for month in (1, 7):
        moment = datetime(year, month, 1, tzinfo=zone)
        offset = moment.utcoffset()
        if offset is not None and (moment.tzname() or "").lower() == abbreviation:
            return offset.total_seconds()
    hours = _HOURS.get(abbreviation)
    return None if hours is None else 3600 * hours
