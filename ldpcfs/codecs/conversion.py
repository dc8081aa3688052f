"""Choosing the code that a pool converts to. What is not given stays as it was."""

from itertools import combinations
from typing import Any

from .catalog import CODECS, ShapeError, build_code, settings_of
from .code import Code

_PARITIES_TRIED = 5


def converted_code(
    old: Code, name: str | None, width: int | None, parity: int | None, options: dict[str, Any]
) -> tuple[Code, list[str]]:
    """The new code, and warnings of all that changes unasked. Raises ShapeError."""
    name, width, warnings = name or old.name, width or old.width, []
    old_parity, old_options = settings_of(old)
    if name == old.name:
        wanted = old_parity if parity is None else parity
        if (width, wanted) == (old.width, old_parity) and options.items() <= old_options.items():
            return old, []
        new, dropped = _keeping_options(name, width, wanted, options, old_options)
        warnings += [f"{key}={old_options[key]} does not fit, and was dropped" for key in dropped]
    elif parity is not None or name not in CODECS or len(CODECS[name].parities) == 1:
        new = build_code(name, width, parity, **options)
    else:
        new = _as_safe_as(old, name, width, options)
    if parity is None and (new_parity := settings_of(new)[0]) != old_parity:
        reason = "has no other" if len(CODECS[name].parities) == 1 else "needs that"
        warnings.append(f"the parity went from {old_parity} to {new_parity}: {name} {reason}")
    if new.tolerates < min(old.tolerates, old.tolerates if parity is None else parity):
        warnings.append(
            f"the number of lost disks that the pool survives fell from {old.tolerates} to "
            f"{new.tolerates}"
        )
    return new, warnings


def _keeping_options(
    name: str, width: int, parity: int, given: dict[str, Any], old: dict[str, Any]
) -> tuple[Code, tuple[str, ...]]:
    """With as many of the old options as fit the rest. Also returns those that do not."""
    others = sorted(old.keys() - given.keys())
    for count in range(len(others)):
        for dropped in combinations(others, count):
            kept = {key: old[key] for key in others if key not in dropped}
            try:
                return build_code(name, width, parity, **kept, **given), dropped
            except ShapeError:
                continue
    return build_code(name, width, parity, **given), tuple(others)


def _as_safe_as(old: Code, name: str, width: int, options: dict[str, Any]) -> Code:
    """With the nearest parity that survives as many lost disks. For `peg` that may be more."""
    old_parity = settings_of(old)[0]
    offered = [parity for disks, parity in CODECS[name].shapes() if disks == width]
    if not offered:
        return build_code(name, width, old_parity, **options)  # It names the nearest shape.
    enough = [parity for parity in offered if parity >= old.tolerates]
    enough.sort(key=lambda parity: (parity < old_parity, abs(parity - old_parity)))
    errors = []
    for parity in enough[:_PARITIES_TRIED]:
        try:
            if (new := build_code(name, width, parity, **options)).tolerates >= old.tolerates:
                return new
        except ShapeError as error:
            errors.append(error)
    if errors and len(errors) == len(enough[:_PARITIES_TRIED]):
        raise errors[0]
    raise ShapeError(
        f"the pool survives {old.tolerates} lost disks, and {name} on {width} disks would survive "
        f"fewer; to accept that, give --parity, which can be from {offered[0]} to {offered[-1]}"
    )
