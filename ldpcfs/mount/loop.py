"""Answering the kernel's requests: on one thread while they are quick, on more when they are not.

libfuse's own loop wakes another thread for each request, and under the GIL they only get in each
other's way. Here one thread leads. The lead passes on when that thread is about to wait for a
disk, or has been held up by anything else while requests are waiting.
"""

import contextlib
import errno
import os
import select
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Protocol

from ..disks.deadlines import waiter
from ..support.workers import Workers

_THREADS = 32
_PATIENCE_SECONDS = 0.005
_BUSY_SECONDS = 0.025
"""Each look at the leader takes the GIL from it, so one that is getting on well is left longer."""
_BUSY_REQUESTS = 50
_LINGER_SECONDS = 300e-6
"""A caller's next request usually comes sooner than a thread could go to sleep and be woken."""
_LONGEST_PAUSE = 64
"""Lingering in vain may keep the caller off our core, so it stops for up to so many requests."""
_SMALL_REQUEST_BYTES = 32 << 10


class Inbox(Protocol):
    """Room for one request."""

    receive: Callable[[], int]
    """Returns the request's length, a negative errno, or 0 when the mount has ended."""
    answer: Callable[[], None]


class Loop:
    def __init__(self, device: int, new_inbox: Callable[[], Inbox]) -> None:
        os.set_blocking(device, False)
        self._device, self._new_inbox = device, new_inbox
        self._idle: list[Inbox] = []
        self._workers = Workers("fuse", _THREADS)
        self._leading: set[int] = set()
        """The request that the leader is answering. Whoever removes it decides who leads next."""
        self._latest = 0
        self._dozing = False
        self._alarm: SimpleQueue[None] = SimpleQueue()
        self._stopping, self._stopped = False, os.eventfd(0)
        self._linger = _LINGER_SECONDS if len(os.sched_getaffinity(0)) > 1 else 0

    def run(self) -> None:
        """Until the mount ends or `stop` is called, and the last request has been answered."""
        self._workers.submit(self._lead)
        pending, latest = self._poller(), -1
        while not self._stopping:
            if latest == self._latest and not self._leading:
                self._dozing = True
                if latest == self._latest:
                    self._alarm.get()
            is_busy, latest = self._latest - latest > _BUSY_REQUESTS, self._latest
            time.sleep(_BUSY_SECONDS if is_busy else _PATIENCE_SECONDS)
            if latest in self._leading and pending(0):
                self._pass_lead(latest)
        while self._workers.unfinished:
            time.sleep(_PATIENCE_SECONDS)

    def stop(self) -> None:
        self._stopping = True
        os.eventfd_write(self._stopped, 1)
        self._alarm.put(None)

    def _lead(self) -> None:
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = self._new_inbox()
        receive, answer, pending, now = inbox.receive, inbox.answer, self._poller(), time.monotonic
        leading, number, sleep_at = self._leading, 0, 0.0
        pause = paused = 0
        waiter.warn = lambda: self._pass_lead(number)
        while not self._stopping:
            while (length := receive()) in (-errno.EAGAIN, -errno.EINTR) and not self._stopping:
                if now() > sleep_at:
                    if sleep_at:
                        sleep_at, paused, pause = 0, pause, min(2 * pause + 1, _LONGEST_PAUSE)
                    pending()
            if length <= 0:
                self.stop()
                break
            leading.add(number := self._latest + 1)
            self._latest = number
            if self._dozing:
                self._dozing = False
                self._alarm.put(None)
            answer()
            try:
                leading.remove(number)
            except KeyError:
                break
            if sleep_at:
                pause = 0
            if paused:
                paused -= 1
            elif self._linger and length <= _SMALL_REQUEST_BYTES:
                sleep_at = now() + self._linger
            else:
                sleep_at = 0
        self._idle.append(inbox)

    def _pass_lead(self, number: int) -> None:
        with contextlib.suppress(KeyError):
            self._leading.remove(number)
            self._workers.submit(self._lead)

    def _poller(self) -> Callable[..., object]:
        """A function that waits for a request, or for `stop`."""
        poller = select.poll()
        for descriptor in self._device, self._stopped:
            poller.register(descriptor, select.POLLIN)
        return poller.poll
