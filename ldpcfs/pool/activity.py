"""How far a job has got, and how long it will need."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

_SAMPLES, _SAMPLE_SECONDS = 60, 1.0


class _Sample(NamedTuple):
    at: float
    done: int


class Activity:
    """One thread reports progress, and any other may ask for a description."""

    def __init__(
        self, job: str, in_background: bool, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._job, self._in_background, self._clock = job, in_background, clock
        self._recent: deque[_Sample] = deque(maxlen=_SAMPLES)
        self._now: tuple[str, int, int, _Sample | None] = "", 0, 0, None

    def advance(self, phase: str, done: int, total: int) -> None:
        if not phase:
            return
        sample, recent = _Sample(self._clock(), done), self._recent
        if phase != self._now[0] or done < self._now[1]:
            recent.clear()
        if not recent or sample.at >= recent[-1].at + _SAMPLE_SECONDS:
            recent.append(sample)
        self._now = phase, done, max(total, done), recent[0]

    def describe(self) -> dict[str, Any]:
        """The rate is that of the last minute's work, and falls while the job is stuck."""
        phase, done, total, first = self._now
        rate = left = None
        if first and done > first.done and (seconds := self._clock() - first.at) > 0:
            speed = (done - first.done) / seconds
            rate, left = round(speed), round((total - done) / speed)
        return {
            "job": self._job,
            "background": self._in_background,
            "phase": phase,
            "done_bytes": done,
            "total_bytes": total,
            "bytes_per_second": rate,
            "seconds_left": left,
        }
