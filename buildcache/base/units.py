"""Sizes, durations and text, as people type and read them."""

from __future__ import annotations

from buildcache.errors import UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from datetime import timedelta

    Size = int | float | str
    Duration = int | float | str | timedelta

DAY = 86_400

_BYTES = {"": 1, "b": 1, "byte": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgtp", start=1)
    for suffix, base in (("", 1000), ("b", 1000), ("i", 1024), ("ib", 1024))
}
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("h", "hr", "hour"), 3600),
    **dict.fromkeys(("d", "day"), DAY),
    **dict.fromkeys(("w", "week"), 7 * DAY),
}
_LARGEST = 2**63


def parse_size(size: Size) -> int:
    """Return the bytes in a number, or in text such as `10GB` (10^9 each), `1.5G` or `2 GiB` (2^30)."""
    return round(_quantity(size, _BYTES, "size", "a byte count, 500MB or 10GiB"))


def parse_duration(duration: Duration) -> float:
    """Return the seconds in a number, a `timedelta`, or text such as `90s`, `12h` or `30 days`."""
    seconds = duration.total_seconds() if hasattr(duration, "total_seconds") else duration
    amount = float(_quantity(seconds, _SECONDS, "duration", "seconds, 90m, 12h or 30d"))
    if isinstance(duration, str) and duration.strip().endswith("M"):  # To systemd, that means months.
        count = amount / 60
        raise UsageError(
            f"{duration!r} could mean minutes or months: write {count:g}m for minutes, "
            f"or {count * 30:g}d for months"
        )
    return amount


def _quantity(given: object, units: dict[str, int], what: str, examples: str) -> float:
    amount = -1.0
    if isinstance(given, str) and given.isascii() and len(given) < 64:
        text = given.strip().lower()
        unit = text.lstrip("0123456789.")
        number, unit = text.removesuffix(unit), unit.strip()
        unit = unit.removesuffix("s") if len(unit) > 2 else unit
        if unit in units and number.replace(".", "", 1).isdigit():
            amount = (float(number) if "." in number else int(number)) * units[unit]
    elif isinstance(given, int | float) and not isinstance(given, bool):
        amount = given
    if not 0 <= amount < _LARGEST:
        raise UsageError(f"{given!r} is not a {what}: write {examples}")
    return amount


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.95 or unit == "TB":
            break
        size /= 1000
    return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"


def format_duration(seconds: float) -> str:
    for unit, length in (("days", DAY), ("h", 3600), ("min", 60)):
        if seconds >= length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.1f} s"


def printable(text: str) -> str:
    """Escape control characters and undecodable bytes, so that a terminal shows them and obeys none."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def first_few(names: list[str], most: int = 3) -> str:
    """Join the first `most` names and count the others, as in "a, b, c and 2 more"."""
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
