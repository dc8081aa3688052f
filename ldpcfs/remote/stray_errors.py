"""When a connection breaks, a library fails the request, and leaves more failed tasks behind it.

All services share one loop, which has one handler for those.
"""

import asyncio
from typing import Any

from fsspec.asyn import get_loop

_expected: set[type[Exception]] = {ConnectionError}


def expect_stray(*kinds: type[Exception]) -> None:
    """Log no traceback for these, nor for a ConnectionError."""
    _expected.update(kinds)
    if get_loop().get_exception_handler() is None:
        get_loop().set_exception_handler(_report_unless_expected)


def _report_unless_expected(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    if not isinstance(context.get("exception"), tuple(_expected)):
        loop.default_exception_handler(context)
