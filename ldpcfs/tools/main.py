"""The entry points. They import nothing until signals are held back, so Ctrl-C is never raised."""

import _signal  # type: ignore[import-not-found]


def main() -> None:
    mask = _hold_signals()
    from .running import run, run_ldpcfs

    run(run_ldpcfs, mask)


def repair_main() -> None:
    mask = _hold_signals()
    from .running import run, run_repair

    run(run_repair, mask)


def _hold_signals() -> set[int]:
    """Returns the mask to go back to. The `signal` module itself takes milliseconds to import."""
    held = _signal.SIGINT, _signal.SIGTERM, _signal.SIGHUP
    return set(_signal.pthread_sigmask(_signal.SIG_BLOCK, held))
