"""The request loop, with a pipe in the place of the kernel."""

import errno
import os
import threading
from queue import SimpleQueue

import pytest

from ldpcfs.disks.deadlines import waiter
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
