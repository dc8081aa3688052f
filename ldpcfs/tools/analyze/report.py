"""What the analysis commands share: `--json`, refusals and plain tables."""

import json
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import click

from ...codecs.catalog import ShapeError
from ..parameters import json_option
from .progress import showing_progress

Figures = dict[str, Any]
Report = tuple[Figures, list[str]]


def reports(compute: Callable[..., Report]) -> Callable[..., None]:
    """Make a command body of a function that returns its figures, and its lines for people."""

    @json_option
    @wraps(compute)
    def run(as_json: bool, **arguments: Any) -> None:
        try:
            with showing_progress():
                figures, lines = compute(**arguments)
        except ShapeError as error:
            raise click.UsageError(str(error)) from None
        except ImportError as error:
            raise click.ClickException(str(error)) from None
        click.echo(json.dumps(figures) if as_json else "\n".join(lines))

    return run


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    texts = [[str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in texts]
