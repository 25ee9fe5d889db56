"""What a part asks to be measured, and what comes back."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple


class Entrant(NamedTuple):
    """One method in a race. `function(*inputs)` is compiled, and then timed.

    Attributes:
        units: The steps, updates or fits in one call. A record gives the seconds for each.
        judge: Takes the call's result, and gives more numbers for the record.
        is_pure: If not, the function compiles what it needs in its first call.
    """

    function: Callable[..., Any]
    inputs: tuple[Any, ...]
    units: int = 1
    judge: Callable[[Any], dict[str, float]] | None = None
    is_pure: bool = True


class Cell(NamedTuple):
    """One race. `entrants(*case)` gives its entrants by name, in the process that measures it."""

    part: str
    entrants: Callable[..., dict[str, Entrant]]
    case: tuple[Any, ...]


def is_installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def fastest(entrants: dict[str, Any], but: tuple[str, ...] = ("ours", "floor")) -> tuple[str, Any]:
    """The name and the measurements of a record's fastest peer, or blanks if none ran."""
    peers = {name: own for name, own in entrants.items() if name not in but and "seconds" in own}
    return min(peers.items(), key=lambda peer: peer[1]["seconds"], default=("", {}))


def shown(own: dict[str, Any], field: str, style: str, factor: float = 1) -> str:
    """A table's cell. It is blank if the entrant did not run."""
    return format(factor * own[field], style) if field in own else ""


def rate(own: dict[str, Any]) -> str:
    """The units a second, to three digits."""
    return format(float(f"{1 / own['seconds']:.3g}"), ",.0f") if "seconds" in own else ""


def ratio(top: dict[str, Any], bottom: dict[str, Any]) -> str:
    """One entrant's time over another's."""
    return shown(top, "seconds", ".2f", 1 / bottom["seconds"]) if "seconds" in bottom else ""


def compiles(*entrants: dict[str, Any]) -> str:
    return ", ".join(shown(own, "compile", ".1f") for own in entrants if "compile" in own)
