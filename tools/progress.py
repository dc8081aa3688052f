"""A progress bar on a terminal, and silence in a pipe."""

import sys
from collections.abc import Sequence
from typing import Any

from ..admin import perform
from ..requests import Request


def perform_with_progress(pool: Sequence[str], request: Request) -> dict[str, Any]:
    if not sys.stderr.isatty():
        return perform(pool, request)
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bars:
        tasks: dict[str, progress.TaskID] = {}

        def show(phase: str, done: int, total: int) -> None:
            if phase not in tasks:
                tasks[phase] = bars.add_task(phase)
            bars.update(tasks[phase], completed=done, total=max(total, done))

        return perform(pool, request, show)
