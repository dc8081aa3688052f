"""Running a command that is sent a signal at a chosen call, and may then hang there.

As a script: `signalling.py MODULE:FUNCTION COUNT SIGNALS HANGS ARGUMENT...`.
"""

import os
import pkgutil
import subprocess
import sys
import time


def run_signalled(site, place, signals, *arguments, count=1, hang=False, **options):
    """The signals come before the function's `count`th call. A daemon sends them to its parent."""
    settings = place, count, ",".join(str(int(number)) for number in signals), int(hang)
    command = ["env", "--default-signal", sys.executable, "-P", __file__, *settings, *arguments]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    done = subprocess.run(
        list(map(str, command)), env=site.environment, text=True, timeout=120, **streams | options
    )
    assert "Traceback" not in (done.stderr or ""), done.stderr
    return done


def _main():
    from ldpcfs.tools.main import main

    place, count, signals, hangs, *sys.argv[1:] = sys.argv[1:]
    owner, _, name = f"ldpcfs.{place}".replace(":", ".").rpartition(".")
    owner, command, calls = pkgutil.resolve_name(owner), os.getpid(), iter(range(1, 1 << 30))
    original = getattr(owner, name)
    if not int(hangs):  # However busy the machine is, the command has time to stop in good order.
        pkgutil.resolve_name("ldpcfs.control.signals").GRACE_SECONDS = 60

    def signalling(*arguments, **options):
        if next(calls) == int(count):
            for number in signals.split(","):
                os.kill(command, int(number))
                time.sleep(0.05)
            while int(hangs):
                time.sleep(1)
        return original(*arguments, **options)

    setattr(owner, name, signalling)
    main()


if __name__ == "__main__":
    _main()
