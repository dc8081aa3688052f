"""Running a command: its signals, its standard streams, its errors and its exit code."""

import gc
import os
import re
import signal
import sys
from collections.abc import Callable
from contextlib import suppress

from ..control import signals
from ..support.errors import PoolError, cause
from ..support.progress import Interrupted
from ..support.text import printable


def run_ldpcfs() -> None:
    from .commands import ldpcfs

    arguments = sys.argv[1:]
    # `mount -t fuse.ldpcfs POOL MOUNTPOINT` runs `ldpcfs POOL MOUNTPOINT -o OPTIONS`.
    if len(arguments) >= 2 and re.match(r"(?!-).*/|pool=", arguments[0], re.DOTALL):
        arguments.insert(0, "mount")
    ldpcfs.main(arguments, prog_name="ldpcfs")


def run_repair() -> None:
    from .checking import repair
    from .commands import version_option

    version_option(repair).main(sys.argv[1:], prog_name="ldpcfs-repair")


def run(command: Callable[[], None], signal_mask: set[int]) -> None:
    _fill_standard_descriptors()
    signals.install()
    signal.pthread_sigmask(signal.SIG_SETMASK, signal_mask)
    # We do no linear algebra, and OpenBLAS would start a spinning thread for every core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # Starting up makes many objects and little garbage.
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    status = 1
    try:
        command()
    except SystemExit as ended:
        status = int(ended.code or 0)
    except (PoolError, OSError) as error:
        if not (isinstance(error, Interrupted) and signals.received()):
            signals.say(f"Error: {printable(cause(error))}")
    _flush()
    if signals.received() and not signals.is_handled():
        signals.end(status)
    gc.freeze()  # Taking numba's objects apart at exit costs a third of a second.
    sys.exit(status)


def _fill_standard_descriptors() -> None:
    """If one is closed, a pool's file would get its number, and then our messages."""
    while (number := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(number, True)
        name = ("stdin", "stdout", "stderr")[number]
        setattr(sys, name, os.fdopen(number, "w" if number else "r", closefd=False))
    os.close(number)


def _flush() -> None:
    """What cannot be written is dropped, or Python would complain of it at exit."""
    for number, stream in (1, sys.stdout), (2, sys.stderr):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), number)
