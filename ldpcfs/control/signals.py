"""How a command ends on SIGINT, SIGTERM or SIGHUP. No signal ever raises an exception.

A thread learns of the signal even while the main one is compiling or waiting for a disk. Work that
calls `check` has a moment to stop in good order. After that the thread ends the process, which to a
pool is no more than a crash. Either way the user is told what state is left.
"""

import contextlib
import ctypes
import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

from ..support.progress import Interrupted

GRACE_SECONDS = 1.2
UNTIL_SECOND_INTERRUPT = float("inf")
_LAST_WORDS_SECONDS = 0.4
_POLL_SECONDS = 0.01
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
_PAUSE = 0


class _Plan(NamedTuple):
    state: str | Callable[[], str]
    grace: float
    status: int
    on_signal: Callable[[], object] | None


_plan = _Plan("nothing was changed", 0, 1, None)
_received: list[tuple[int, float]] = []
_ending = threading.Lock()
_watcher: tuple[threading.Thread, int, int] | None = None
before_exit: list[Callable[[], object]] = []
"""What to tidy up if a signal ends the process."""


def install() -> None:
    """A signal that is ignored, as by `nohup` or in a shell's background job, stays ignored."""
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
    for number in _SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    _start(reading, writing)


def expect(
    state: str | Callable[[], str],
    grace: float = 0,
    status: int = 1,
    on_signal: Callable[[], object] | None = None,
) -> None:
    """From now on a signal leaves this `state`, and the work has `grace` seconds to stop.

    `status` is the exit code after Ctrl-C. `on_signal` is called once, on another thread.
    """
    global _plan
    with _ending:  # Nothing goes further once the old state has been reported.
        _plan = _Plan(state, grace, status, on_signal)


def received() -> int | None:
    """The first signal that came."""
    return _received[0][0] if _received else None


def is_handled() -> bool:
    """Whether a signal is the usual way for the work to end, as it is for a mount."""
    return _plan.grace == UNTIL_SECOND_INTERRUPT


def check() -> None:
    if _received:
        raise Interrupted


def end(status: int | None = None) -> NoReturn:
    """Say what state is left. Then exit after Ctrl-C, or die of any other signal."""
    _ending.acquire()
    # Standard error may be a pipe that nobody reads, and tidying up may meet a hung disk.
    speaker = threading.Thread(target=_last_words, daemon=True)
    with contextlib.suppress(RuntimeError):
        speaker.start()
        speaker.join(_LAST_WORDS_SECONDS)
    if (number := received()) is None or number == signal.SIGINT:
        os._exit(_plan.status if status is None else status)
    ctypes.CDLL(None).signal(number, None)  # `signal.signal` works only on the main thread.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [number])  # This thread may have begun with it held.
    signal.raise_signal(number)
    os._exit(128 + number)  # A container's first process does not die of its own signal.


def say(words: str) -> None:
    with contextlib.suppress(OSError):
        line = ("\r\033[K" if os.isatty(2) else "") + words + "\n"
        os.write(2, line.encode(errors="backslashreplace"))


@contextlib.contextmanager
def forking() -> Iterator[None]:
    """No thread runs in this block, and signals wait. A child must `install` before it leaves."""
    mask, watcher, process = (
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS),
        _watcher,
        os.getpid(),
    )
    if watcher:
        os.write(watcher[2], bytes([_PAUSE]))
        watcher[0].join()
    try:
        yield
    finally:
        if watcher and os.getpid() == process:
            _start(*watcher[1:])
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start(reading: int, writing: int) -> None:
    global _watcher
    thread = threading.Thread(target=_watch, args=[reading], name="signals", daemon=True)
    _watcher = thread, reading, writing
    thread.start()


def _watch(pipe: int) -> None:
    waiting, told = select.poll(), None
    waiting.register(pipe, select.POLLIN)
    while True:
        if waiting.poll(1000 * _POLL_SECONDS if _received else None):
            if (number := os.read(pipe, 1)[0]) == _PAUSE:
                return
            if number in _SIGNALS:
                _received.append((number, time.monotonic()))
        if _received:
            plan = _plan
            if plan.on_signal and plan is not told:
                told = plan
                with contextlib.suppress(OSError):
                    plan.on_signal()
            if time.monotonic() >= _deadline(plan.grace):
                end()


def _deadline(grace: float) -> float:
    if grace != UNTIL_SECOND_INTERRUPT:
        return _received[0][1] + grace
    again = [at for number, at in _received[1:] if number == signal.SIGINT]
    return again[0] + GRACE_SECONDS if again else grace


def _last_words() -> None:
    for tidy in before_exit[::-1]:
        with contextlib.suppress(Exception):
            tidy()
    state = _plan.state if isinstance(_plan.state, str) else _plan.state()
    say(f"Interrupted: {state}.")
