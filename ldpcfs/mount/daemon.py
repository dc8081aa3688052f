"""Starting a mount, in this process or in the background."""

import contextlib
import json
import logging
import logging.handlers
import os
import resource
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from ..control.places import log_path
from ..disks.locations import normalise
from ..errors import PoolError, cause
from ..support.text import printable
from .options import MountOptions
from .points import mount_at

log = logging.getLogger(__name__)
_LOG_BYTES = 4 << 20
_DESCRIPTORS = 32768


class _Formatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))


def mount(
    paths: Sequence[str],
    mount_point: str,
    options: MountOptions,
    foreground: bool,
    warn: Callable[[str], None],
) -> None:
    """In the background, returns once the mount answers; in the foreground, once it has ended."""
    if len(paths) == 1 and (mounted := mount_at(paths[0])):
        paths = [mounted.source]
    paths = [normalise(path) for path in paths]
    mount_point = found.point if (found := mount_at(mount_point)) else os.path.realpath(mount_point)
    if foreground:
        _serve(paths, mount_point, options, lambda warnings: None, None)
        return
    # The fork comes before any thread is started and before SQLite is opened.
    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.close(reading)
        _become_daemon(paths, mount_point, options, writing)
    os.close(writing)
    os.waitpid(child, 0)
    with open(reading, "rb") as pipe:
        line = pipe.readline()
    outcome = (
        json.loads(line) if line else {"error": f"the mount died; see {log_path(mount_point)}"}
    )
    if "error" in outcome:
        raise PoolError(outcome["error"])
    for warning in outcome["warnings"]:
        warn(warning)


def _become_daemon(
    paths: list[str], mount_point: str, options: MountOptions, pipe: int
) -> NoReturn:
    def tell(**outcome: Any) -> None:
        with contextlib.suppress(OSError):
            os.write(pipe, json.dumps(outcome).encode() + b"\n")

    status = 1
    try:
        os.setsid()
        if os.fork():
            os._exit(0)
        log_file = log_path(mount_point)
        os.chdir("/")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        output = os.open(log_file, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        os.dup2(output, 1)
        os.dup2(output, 2)
        os.closerange(3, pipe)
        os.closerange(pipe + 1, os.sysconf("SC_OPEN_MAX"))
        _serve(paths, mount_point, options, lambda warnings: tell(warnings=warnings), log_file)
        status = 0
    except (PoolError, OSError) as error:
        log.error("%s", cause(error))
        tell(error=cause(error))
    except BaseException as error:
        log.exception("unexpected error")
        tell(error=f"unexpected error: {cause(error)}; see {log_path(mount_point)}")
    finally:
        os._exit(status)


def _serve(
    paths: list[str],
    mount_point: str,
    options: MountOptions,
    on_ready: Callable[[list[str]], None],
    log_file: str | None,
) -> None:
    from .serve import serve

    handler: logging.Handler = logging.StreamHandler(sys.stderr)
    if log_file:
        handler = logging.handlers.RotatingFileHandler(log_file, maxBytes=_LOG_BYTES, backupCount=1)
    handler.setFormatter(_Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger = logging.getLogger("ldpcfs")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _DESCRIPTORS)), hard))
    serve(paths, mount_point, options, on_ready, log_file)
