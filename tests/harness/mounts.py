"""Driving the installed commands and real mounts, as a user would."""

import contextlib
import io
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import ldpcfs
from ldpcfs.format.labels import read_owner
from ldpcfs.support.mounts import is_within, mounts
from ldpcfs.tools.create import create

BIN = Path(sys.executable).parent
MIB = 1 << 20


def wait_until(condition, seconds=60):
    give_up = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < give_up, "gave up waiting"
        time.sleep(0.05)


def is_running(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][0] != "Z" or (
            len(os.listdir(f"/proc/{process}/task")) > 1
        )
    except OSError:
        return False


def as_root(*command):
    """Making filesystems takes root. `scripts/test` arranges for sudo to be ready."""
    subprocess.run([*([] if os.geteuid() == 0 else ["sudo", "-n"]), *map(str, command)], check=True)


def run_create(*arguments):
    """The command itself, but in this process, which has already loaded the libraries."""
    with contextlib.redirect_stdout(io.StringIO()):
        create.main(list(map(str, arguments)), standalone_mode=False)


class Site:
    """A directory with a pool and a mount point. Leaving it ends all that was started in it."""

    def __init__(self, root):
        self.root, self.pool, self.mnt = root, root / "pool", root / "mnt"
        self.mnt.mkdir()
        self.environment = os.environ | {"XDG_STATE_HOME": str(root / "state")}
        self.daemon = None
        self.shows_log = True
        self.create_options, self.mount_options = [], ""
        self._daemons, self._children = [], []

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        for child in self._children:
            child.kill()
            child.communicate()
        for process in filter(is_running, self._daemons):
            self.kill(process)
        for mount in reversed(mounts()):
            if is_within(mount.point, str(self.root)):
                if mount.kind.startswith("fuse"):
                    subprocess.run(["fusermount3", "-uz", mount.point], check=False)
                else:
                    as_root("umount", "-l", mount.point)
        log = self.log()
        shutil.rmtree(self.root, ignore_errors=True)
        if kind or self.shows_log:
            print(log)
        assert kind or "Traceback" not in log

    def log(self):
        return "".join(path.read_text() for path in self.root.glob("state/ldpcfs/*.log"))

    def command(self, arguments):
        program, *rest = map(
            os.fspath, (str(it) if isinstance(it, int | float) else it for it in arguments)
        )
        return (
            [BIN / program, *rest]
            if program == "ldpcfs-repair"
            else [BIN / "ldpcfs", program, *rest]
        )

    def run(self, *arguments, expect=0, **options):
        done = subprocess.run(
            self.command(arguments),
            **{"env": self.environment, "timeout": 200, "input": ""} | options,
            capture_output=True,
            text=True,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert expect in (None, done.returncode), (done.returncode, done.stdout, done.stderr)
        return done

    def start(self, *arguments):
        streams = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
        # A shell starts its background jobs with SIGINT ignored, and their children inherit that.
        command = ["env", "--default-signal=INT", *self.command(arguments)]
        self._children.append(subprocess.Popen(command, env=self.environment, **streams))
        return self._children[-1]

    def report(self, command, *arguments, expect=0):
        return json.loads(
            self.run(*command.split(), self.pool, *arguments, "--json", expect=expect).stdout
        )

    def use_key(self, key_file):
        """The pool is to be encrypted."""
        self.create_options += ["--encrypt", "--key-file", key_file]
        self.mount_options = f"key_file={key_file},"
        return self

    def create(self, codec="ldpc2d", disks=8, *arguments):
        run_create(self.pool, "--disks", disks, "--codec", codec, *self.create_options, *arguments)
        return self

    def mount(self, options=""):
        done = self.run("mount", self.pool, self.mnt, "-o", self.mount_options + options)
        self.adopt_daemon()
        return done

    def adopt_daemon(self):
        running = set()

        def is_announced():
            owners = (read_owner(path.read_bytes()) for path in self.pool.glob("*/owner"))
            running.update(it.process for it in owners if it and is_running(it.process))
            return running

        wait_until(is_announced, 10)  # A scrub rewrites all the notes at once.
        (self.daemon,) = running
        self._daemons.append(self.daemon)

    def unmount(self):
        self.run("unmount", self.mnt)
        self._daemons.remove(self.daemon)

    def remount(self):
        self.unmount()
        self.mount()

    def kill(self, process=None):
        process = process or self.daemon
        with contextlib.suppress(ProcessLookupError):
            os.kill(process, signal.SIGKILL)
        wait_until(lambda: not is_running(process))
        self._daemons.remove(process)

    def disk(self, number):
        return self.pool / f"disk{number}"

    def delete_disks(self, *numbers):
        for number in numbers:
            # A writer can add a file behind rm's back until the mount sees that the disk is going.
            wait_until(
                lambda n=number: shutil.rmtree(self.disk(n), True) or not self.disk(n).exists()
            )

    def small_disks(self, *sizes_mib):
        for number, size in enumerate(sizes_mib):
            self.disk(number).mkdir(parents=True)
            options = f"size={size}m,uid={os.getuid()},gid={os.getgid()},mode=700"
            as_root("mount", "-t", "tmpfs", "-o", options, "tmpfs", self.disk(number))

    def backing_bytes(self):
        return sum(path.lstat().st_blocks * 512 for path in self.pool.rglob("*"))


def uncached(path):
    """A file's content as the filesystem, not the kernel's cache, gives it."""
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def fill(directory, seed=0, big=24 * MIB):
    """A small source tree and one large file. Returns the content by relative path."""
    rng = random.Random(seed)
    files = {
        f"src/{n % 7}/file{n}": rng.randbytes(rng.choice([0, 17, 4096, 70_001])) for n in range(60)
    }
    files["big"] = rng.randbytes(big + 123)
    for name, data in files.items():
        (directory / name).parent.mkdir(parents=True, exist_ok=True)
        (directory / name).write_bytes(data)
    return files


def assert_holds(directory, files):
    assert [name for name, data in files.items() if uncached(directory / name) != data] == []


def assert_pool_holds(pool, files):
    """As `assert_holds`, for a pool that is not mounted."""
    with ldpcfs.open_pool(pool) as volume:
        for name, data in files.items():
            with volume.open(name) as file:
                assert file.read() == data, name


class Writer(threading.Thread):
    """Writes, syncs and reads back until the block ends. Any error fails the test."""

    def __init__(self, directory):
        super().__init__(daemon=True)
        self.directory, self.files, self.rounds = directory, {}, 0
        self._stopping, self._error = threading.Event(), None

    def __enter__(self):
        self.start()
        self.wait_for_rounds()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self.join(60)
        if self._error:
            raise self._error

    def wait_for_rounds(self, count=5):
        goal = self.rounds + count
        wait_until(lambda: self.rounds >= goal or self._error)

    def run(self):
        rng = random.Random(7)
        try:
            while not self._stopping.wait(0.02):
                name, data = f"written{rng.randrange(12)}", rng.randbytes(rng.randrange(1, 2 * MIB))
                with open(self.directory / name, "wb", buffering=0) as file:
                    assert file.write(data) == len(data)
                    if rng.random() < 0.3:
                        os.fsync(file.fileno())
                self.files[name] = data
                name = rng.choice(sorted(self.files))
                assert uncached(self.directory / name) == self.files[name]
                self.rounds += 1
        except BaseException as error:
            self._error = error
