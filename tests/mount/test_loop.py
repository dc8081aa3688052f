"""The request loop, with a pipe in the place of the kernel."""

import errno
import os
import threading
import time
from itertools import count
from queue import SimpleQueue
from types import SimpleNamespace

import pytest

from ldpcfs.disks.deadlines import waiter
from ldpcfs.mount import libfuse
from ldpcfs.mount import loop as looping

TIMEOUT = 30


class Kernel:
    """A request is one byte, which says what its answer does."""

    def __init__(self):
        self.device, self.requests = os.pipe()
        self.answered, self.release = SimpleQueue(), threading.Event()
        self.loop = looping.Loop(self.device, lambda: Inbox(self))
        self.thread = threading.Thread(target=self.loop.run, daemon=True)
        self.thread.start()

    def ask(self, requests):
        os.write(self.requests, requests)

    def answers(self, count):
        return [self.answered.get(timeout=TIMEOUT) for _ in range(count)]

    def has_ended(self, seconds=TIMEOUT):
        self.thread.join(seconds)
        return not self.thread.is_alive()


class Inbox:
    def __init__(self, kernel):
        self.kernel, self.request = kernel, b""

    def receive(self):
        try:
            self.request = os.read(self.kernel.device, 1)
        except BlockingIOError:
            return -errno.EAGAIN
        return len(self.request)

    def answer(self):
        if self.request == b"w":
            waiter.warn()
        if self.request in b"sw":
            self.kernel.release.wait(2 * TIMEOUT)
        self.kernel.answered.put(self.request)


@pytest.fixture
def kernel():
    kernel = Kernel()
    yield kernel
    kernel.release.set()
    os.close(kernel.requests)
    assert kernel.has_ended()
    os.close(kernel.device)


def test_stuck_requests_hold_up_no_others(kernel):
    kernel.ask(b"qssqsq")
    assert kernel.answers(3) == [b"q"] * 3
    kernel.ask(b"q")
    assert kernel.answers(1) == [b"q"]
    kernel.release.set()
    assert kernel.answers(3) == [b"s"] * 3


def test_a_request_that_waits_for_a_disk_hands_over_by_itself(kernel, monkeypatch):
    monkeypatch.setattr(looping, "_PATIENCE_SECONDS", 1)
    kernel.ask(b"w" * 31 + b"q")  # More than the watcher could pass over before the timeout.
    assert kernel.answers(1) == [b"q"]


def test_stopping_waits_for_the_requests_under_way(kernel):
    kernel.ask(b"sq")
    assert kernel.answers(1) == [b"q"]
    kernel.loop.stop()
    assert not kernel.has_ended(0.2)
    kernel.release.set()
    assert kernel.has_ended() and kernel.answers(1) == [b"s"]


@pytest.mark.parametrize("comes_in_time, fewest, most", [(True, 499, 500), (False, 5, 20)])
def test_lingering_stops_while_it_is_in_vain(monkeypatch, comes_in_time, fewest, most):
    """The next request comes either at the second look, or only once the loop has gone to sleep."""
    ticks = count(1, looping._LINGER_SECONDS / 5)
    clock = SimpleNamespace(monotonic=ticks.__next__, sleep=time.sleep)
    monkeypatch.setattr(looping, "time", clock)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    state = SimpleNamespace(answered=0, looks=0, slept=False, lingered=0)

    def receive():
        state.looks += 1
        state.lingered += state.looks == 2 and not state.slept
        if not (state.slept or (comes_in_time and state.looks == 2)):
            return -errno.EAGAIN
        return int(state.answered < 500)

    def answer():
        state.answered, state.looks, state.slept = state.answered + 1, 0, False

    def sleep(*timeout):
        state.slept |= not timeout

    with open(os.devnull) as device:
        loop = looping.Loop(
            device.fileno(), lambda: SimpleNamespace(receive=receive, answer=answer)
        )
        monkeypatch.setattr(loop, "_poller", lambda: sleep)
        loop.run()
    assert fewest <= state.lingered <= most


def test_libfuse_is_found_under_a_name_that_we_do_not_know(monkeypatch):
    monkeypatch.setattr(libfuse, "_NAMES", ("libfuse3.so.absent",))
    monkeypatch.delenv("FUSE_LIBRARY_PATH", raising=False)
    monkeypatch.setenv("FUSE_LIBRARY_NAME", "fuse")
    assert libfuse._load()[1] >= (3, 10)
