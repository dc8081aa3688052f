"""A signal ends any command, with no traceback, and the command says truly what it left."""

import os
import pty
import random
import signal
import socket
import subprocess
import sys
from pathlib import Path
from signal import SIGHUP, SIGINT, SIGKILL, SIGTERM

import pytest

import ldpcfs
from harness.mounts import BIN, MIB, is_running, wait_until
from harness.pools import new_pool, short_segments, tiny_code
from harness.signalling import run_signalled
from ldpcfs.control.client import Connection
from ldpcfs.control.paths import socket_path
from ldpcfs.control.protocol import Request
from ldpcfs.control.server import ControlServer
from ldpcfs.format.labels import Owner
from ldpcfs.support.progress import Interrupted

DATA = random.Random(0).randbytes(7 * MIB)
MOVING = "store.reclaim:Reclaimer.relocate"


@pytest.fixture
def filled(site):
    site.create(disks=4)
    with (
        short_segments(1),
        ldpcfs.open_pool(site.pool, write=True) as volume,
        volume.open("f", "wb") as file,
    ):
        file.write(DATA)
    return site


def content(site):
    with ldpcfs.open_pool(site.pool) as volume, volume.open("f") as file:
        return file.read()


def processes_naming(path):
    def names_it(process):
        try:
            return os.fsencode(path) in Path(f"/proc/{process}/cmdline").read_bytes()
        except OSError:
            return False

    return [it for it in os.listdir("/proc") if it.isdigit() and names_it(it) and is_running(it)]


def is_mounted(site):
    return f" {site.mnt} " in Path("/proc/self/mounts").read_text()


@pytest.mark.parametrize(
    "signals, hang, code",
    [([SIGINT, SIGINT], False, 1), ([SIGTERM], True, -SIGTERM), ([SIGHUP], False, -SIGHUP)],
)
def test_a_conversion_keeps_its_work_if_it_can_and_is_ended_if_it_hangs(
    filled, signals, hang, code
):
    arguments = "convert", filled.pool, "--codec", "raid6"
    done = run_signalled(filled, MOVING, signals, *arguments, count=2, hang=hang)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (code, "", 1)
    assert "the conversion is unfinished" in done.stderr
    assert hang or filled.report("status")["stripes_to_convert"] == 2
    assert content(filled) == DATA


def test_a_terminal_keeps_its_cursor(filled):
    ours, theirs = pty.openpty()
    filled.environment["TERM"] = "xterm"
    arguments = "convert", filled.pool, "--codec", "raid6"
    run_signalled(filled, MOVING, [SIGINT], *arguments, count=2, hang=True, stderr=theirs)
    os.close(theirs)
    shown = b""
    with pytest.raises(OSError), open(ours, "rb", buffering=0) as terminal:
        while True:
            shown += terminal.read(65536)
    assert b"Converting" in shown and b"Interrupted: " in shown
    assert shown.rfind(b"\033[?25l") <= shown.rfind(b"\033[?25h")


def test_an_ignored_signal_stays_ignored(site):
    script = "trap '' INT; exec \"$@\""
    command = [
        "sh",
        "-c",
        script,
        "sh",
        BIN / "ldpcfs",
        "damage",
        site.create().pool,
        "--sectors=0",
    ]
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, text=True) as damage:
        damage.stderr.readline()
        damage.send_signal(SIGINT)
        assert "Overwrote 0 sectors" in damage.communicate("y\n")[0]


def test_handlers_come_before_the_libraries():
    script = (
        "import signal, sys; from ldpcfs.tools.main import main;"
        "signal.signal = lambda *_: sys.exit(str({'click', 'numpy', 'rich'} & {*sys.modules}));"
        "main()"
    )
    command = [sys.executable, "-P", "-c", script]
    assert subprocess.run(command, capture_output=True, text=True).stderr == "set()\n"


@pytest.mark.parametrize(
    "place, arguments, words",
    [
        ("tools.damage:click.confirm", "damage POOL --sectors 1", "nothing was changed"),
        ("tools.damage:damage_disk", "damage POOL --sectors 1 -y", "may have been overwritten"),
        ("tools.choose:_catalog", "codecs", "nothing was changed"),
        ("tools.status:perform", "status POOL", "nothing was changed"),
        ("upkeep.salvage_copy:Copier._copy_file", "salvage POOL OUT", "the copy is incomplete"),
    ],
)
def test_each_command_says_what_it_left(filled, place, arguments, words):
    out = filled.root / "out"
    arguments = [{"POOL": filled.pool, "OUT": out}.get(it, it) for it in arguments.split()]
    done = run_signalled(filled, place, [SIGINT], *arguments, hang=True)
    assert done.returncode == 1 and words in done.stderr
    assert not out.exists() or os.listdir(out) == ["ldpcfs-incomplete.txt"]


@pytest.mark.parametrize(
    "place, count, number",
    [
        ("pool.create:_begin", 2, SIGINT),
        ("pool.create:_begin", 2, SIGKILL),
        ("journal.writer:Journal.begin_session", 1, SIGKILL),
        ("pool.create:_unmark", 1, SIGKILL),
    ],
)
def test_an_unfinished_create_can_be_run_again(site, place, count, number):
    done = run_signalled(site, place, [number], "create", site.pool, "--disks", 4, count=count)
    if number == SIGINT:
        assert done.returncode == 1 and "was not made" in done.stderr
        assert os.listdir(site.pool) == []
    else:
        assert done.returncode == -SIGKILL
    assert site.create(disks=4).report("scrub")["state"] == "healthy"
    assert list(site.pool.glob("*/creating")) == []


def test_a_pool_that_has_been_used_is_not_taken_for_an_unfinished_one(site):
    run_signalled(site, "pool.create:_unmark", [SIGKILL], "create", site.pool, "--disks", 4)
    script = (
        "import ldpcfs, os, sys; volume = ldpcfs.open_pool(sys.argv[1], write=True);"
        "volume.mkdir('precious'); volume.sync(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", script, site.pool], check=True)
    with pytest.raises(ldpcfs.PoolError, match="nothing was overwritten"):
        site.create(disks=4)
    with ldpcfs.open_pool(site.pool) as volume:
        assert volume.listdir() == ["precious"]


@pytest.mark.parametrize(
    "place, hang, flags",
    [
        ("mount.serve:warm_up", False, []),
        ("mount.serve:warm_up", True, []),
        ("mount.serve:_warnings", False, []),
        ("mount.serve:warm_up", False, ["-f"]),
        ("mount.loop:Loop.__init__", False, ["-f"]),
        ("mount.loop:Loop.__init__", True, ["-f"]),
    ],
)
def test_a_mount_that_is_stopped_as_it_starts_leaves_nothing_behind(site, place, hang, flags):
    site.create(disks=3)
    done = run_signalled(site, place, [SIGINT], "mount", site.pool, site.mnt, *flags, hang=hang)
    assert "mounted" in done.stderr and "is mounted" not in done.stderr
    wait_until(lambda: not processes_naming(site.mnt))
    assert not is_mounted(site)


def test_unmount_says_whether_the_pool_is_still_mounted(site):
    site.create(disks=3).mount()
    (site.mnt / "f").write_bytes(b"never synced")
    for place, words, mounted in [
        ("control.client:Connection.next_message", "still mounted", True),
        ("control.client:Connection.answers_within", "in the background", False),
    ]:
        done = run_signalled(site, place, [SIGINT], "unmount", site.mnt, hang=True)
        assert done.returncode == 1 and words in done.stderr and is_mounted(site) == mounted
    wait_until(lambda: not is_running(site.daemon))
    assert content(site) == b"never synced"


def test_a_client_ends_although_its_mount_does_not_answer(site):
    site.create(disks=3).mount()
    os.kill(site.daemon, signal.SIGSTOP)
    done = run_signalled(site, "control.client:Connection.result", [SIGINT], "scrub", site.mnt)
    os.kill(site.daemon, signal.SIGCONT)
    assert done.returncode == 1 and "the scrub is unfinished" in done.stderr
    site.run("repair", site.mnt)


def test_a_job_in_a_mount_stops_while_it_has_no_progress_to_report(machine, tmp_path):
    """It waits for a Dask scheduler that never answers."""
    address = socket_path(str(tmp_path), os.geteuid())
    with (
        new_pool(machine, tiny_code("raid6")) as pool,
        socket.create_server(("127.0.0.1", 0)) as mute,
    ):
        pool.members.owner = Owner(os.getpid(), "", "", address)
        server = ControlServer(pool)

        def stop_once_connected(*_):
            with mute.accept()[0]:
                raise Interrupted

        arguments = {"missing_only": False, "replace": {}}
        scheduler = {"scheduler": f"127.0.0.1:{mute.getsockname()[1]}"}
        with pytest.raises(Interrupted):
            Connection(address, Request("repair", arguments | scheduler)).result(
                stop_once_connected
            )
        assert Connection(address, Request("repair", arguments)).result()["state"] == "healthy"
        server.close()


@pytest.mark.parametrize("redirection", ["| true", "> /dev/full", ">&-", "2>&-", "2>&1 | true"])
def test_output_that_cannot_be_written_gives_no_traceback(site, redirection):
    script = f'"$0" codecs {redirection}; "$0" status "$1" {redirection}'
    command = ["sh", "-c", script, BIN / "ldpcfs", site.create(disks=3).pool]
    errors = subprocess.run(command, capture_output=True, text=True).stderr
    assert set(errors.splitlines()) <= {"Error: No space left on device"}
