"""A line on the terminal that shows how far a long analysis has got. A pipe gets nothing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from ...codecs.analysis.tracking import Tracker, tracker

_QUIET_SECONDS = 1.0
_REFRESH_SECONDS = 0.25
_CLEAR = "\r\x1b[K"


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    watching, finished, start = Tracker(), threading.Event(), time.monotonic()

    def show() -> None:
        if finished.wait(_QUIET_SECONDS):
            return
        with contextlib.suppress(OSError):
            while not finished.is_set():
                line = describe(watching.loops, time.monotonic() - start)
                print(_CLEAR + line, end="\r", file=sys.stderr, flush=True)
                finished.wait(_REFRESH_SECONDS)
            print(_CLEAR, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, name="progress", daemon=True)
    token = tracker.set(watching)
    thread.start()
    try:
        yield
    finally:
        tracker.reset(token)
        finished.set()
        thread.join()


def describe(loops: list[tuple[str, int, int]], seconds: float) -> str:
    counts = (f"{noun} {done + 1:,} of {total:,}" for noun, done, total in loops)
    return f"Working: {', '.join([*counts, f'{seconds:.0f} s'])}"
