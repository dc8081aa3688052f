"""Telling whether the process that took a lease is certainly gone."""

import hashlib
import os
import secrets
from functools import cache
from pathlib import Path


@cache
def machine() -> str:
    """The same for two processes only if a process id means the same to both."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        return secrets.token_hex(8)
    return hashlib.sha256(f"{boot} {namespace}".encode()).hexdigest()[:16]


def is_gone(process: int) -> bool:
    try:
        os.kill(process, 0)
        status = Path(f"/proc/{process}/status").read_bytes()
    except OverflowError:
        return True
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    # A process that nobody has waited for keeps its id.
    return b"\nState:\tZ" in status and b"\nThreads:\t1\n" in status
