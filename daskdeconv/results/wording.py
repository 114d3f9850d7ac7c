"""Numbers and settings as people read them, on the page and in the terminal."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from daskdeconv.settings import Settings


def brief(value: float, digits: int = 3) -> str:
    """A few significant digits, with an exponent only for the very large and the very small."""
    return f"{float(f'{value:.{digits}g}'):g}" if math.isfinite(value) else "n/a"


def counted(count: int, one: str) -> str:
    return f"{count:,} {one if count == 1 else one + 's'}"


def some(names: Sequence[str], most: int, separator: str = ", ") -> str:
    more = len(names) - most
    return separator.join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def by_section(messages: Mapping[str, Iterable[str]]) -> list[str]:
    """Each message once, after the sections that it is true of."""
    sections = defaultdict(list)
    for name, own in messages.items():
        for message in dict.fromkeys(own):
            sections[message].append(name)
    return [
        f"{'All sections' if len(names) == len(messages) > 1 else some(names, 6)}: {message}"
        for message, names in sections.items()
    ]


def status_name(flag: str) -> str:
    return flag.lower().replace("_", " ")


def describe_settings(settings: Settings) -> dict[str, str]:
    """The settings that are in force, rounded."""
    unused = {"snr"} if settings.lambda1 is not None else set()
    return {name: _describe(value) for name, value in settings if value is not None and name not in unused}


def _describe(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, tuple) and isinstance(value[0], tuple):
        return _describe_knots(value)
    if isinstance(value, tuple):
        return " and ".join(map(_describe, value))
    return brief(value, 4) if isinstance(value, float) else str(value)


def _describe_knots(knots: tuple[tuple[float, float], ...]) -> str:
    if len({width for _, width in knots}) == 1:
        return brief(knots[0][1], 4)
    ends = " to ".join(f"{brief(width, 4)} at m/z {mz:.6g}" for mz, width in (knots[0], knots[-1]))
    return ends if len(knots) == 2 else f"{ends}, in {len(knots)} knots"
