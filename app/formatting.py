"""Numbers and tables for people."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence


def figure(value: float | None) -> str:
    """A number to about six digits, or a dash for none or no limit."""
    if value is None or not math.isfinite(value):
        return "-"
    if value and not 1e-4 <= abs(value) < 1e15:
        return f"{value:.4g}"
    decimals = max(5 - math.floor(math.log10(abs(value))), 0) if value else 0
    text = f"{value + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def rough(value: float) -> str:
    """A number to about three digits, but with all of its whole part."""
    if math.isfinite(value):
        value = round(value, 0) if abs(value) >= 100 else float(f"{value:.3g}")
    return figure(value)


def evenly(values: Iterable[float | None], digits: int = 2) -> Callable[[float | None], str]:
    """A format with the same decimals for a whole column, in which the least has some digits."""
    sizes = [abs(x) for x in values if x and math.isfinite(x)]
    if sizes and not 1e-5 <= max(sizes) < 1e15:
        return figure
    decimals = 0
    has_fractions = any(abs(size - round(size)) > 1e-9 * size for size in sizes)
    if has_fractions and min(sizes) < 1e6:
        needed = digits - 1 - math.floor(math.log10(min(sizes)))
        decimals = min(max(needed, 2), 6)

    def shown(value: float | None) -> str:
        if value is None or not math.isfinite(value):
            return "-"
        return f"{value:z,.{decimals}f}"

    return shown


def signed(shown: Callable[[float], str], change: float) -> str:
    """A change in some format, with its sign."""
    return f"+{shown(change)}" if change > 0 else shown(change)


def counted(count: int, noun: str) -> str:
    """As in "1 day" and "2,000 days"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def share(value: float | None) -> str:
    """A percentage, or a dash."""
    return "-" if value is None else f"{value:.2%}"


def table(rows: Iterable[Sequence[str]], alignment: str) -> str:
    """Columns aligned by `<` or `>`. A name's control characters are shown, not obeyed."""
    cells = [[x if x.isprintable() else repr(x)[1:-1] for x in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in cells)


def limited_table(header: list[str], rows: list[list[str]], alignment: str, most: int) -> str:
    """A table of the first rows, and a line that counts the rest."""
    more = f"\nand {len(rows) - most:,} more; --json lists all" if len(rows) > most else ""
    return table([header, *rows[:most]], alignment) + more


def counts_text(counts: Mapping[str, int]) -> str:
    """Counters on one line."""
    return ", ".join(
        f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count
    )
