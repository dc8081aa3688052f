"""A stand-in for a freshly installed server, on which the guide's commands run unchanged.

It is a mount namespace with an empty `/srv`, a throwaway layer over `/etc`, an ordinary user, and
loop devices for drives. No systemd or mail server runs there, so small scripts play their parts.
"""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import ldpcfs
from harness.devices import halt_filesystem
from harness.mounts import BIN, MIB, is_running, wait_until
from ldpcfs.support.mounts import mounts

USER, UID, HOME = "alice", 54321, "/srv/.home"
_PACKAGE = Path(ldpcfs.__file__).parent
_SET_UP = f"""
mount -t tmpfs -o mode=755 tmpfs /srv
mkdir -p /srv/.etc/upper /srv/.etc/work /srv/.bin /srv/.root {HOME}
mount -t overlay -o lowerdir=/etc,upperdir=/srv/.etc/upper,workdir=/srv/.etc/work overlay /etc
: > /etc/fstab
echo '{USER}:x:{UID}:{UID}::{HOME}:/bin/bash' >> /etc/passwd
echo '{USER}:x:{UID}:' >> /etc/group
chown {USER} {HOME}
mknod -m 666 /srv/.fuse c 10 229
mount --bind /srv/.fuse /dev/fuse
"""
_MAIL = f'#!/bin/sh\necho "$2" >> {HOME}/subjects\ncat >> {HOME}/bodies\n'
_SYSTEMCTL = r"""#!/bin/bash -e
case $1 in
daemon-reload) exit;;
enable | start) key=ExecStart;;
stop) key=ExecStop;;
esac
unit=/etc/systemd/system/${!#}.service
systemd-analyze verify "$unit"
user=$(sed -n 's/^User=//p' "$unit")
line=$(sed -z 's/\\\n//g' "$unit" | sed -n "s/^$key=-\?//p")
cd /
eval "HOME=~$user"
exec setpriv --reuid "$user" --regid "$user" --clear-groups sh -c "exec $line"
"""


class HomeServer(contextlib.ExitStack):
    """It needs root. Leaving it ends every process in it, and frees its drives."""

    def __init__(self, directory):
        super().__init__()
        self._directory, self.drives = directory, {}

    def __enter__(self):
        command = ["unshare", "--mount", "--propagation=private", "sh", "-c", "echo; exec cat"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdout.readline()
        self.callback(self._end)
        try:
            self._set_up()
        except BaseException:
            self.close()
            raise
        return self

    def add_drive(self, name, size_mib):
        """`name` stands for a new, empty loop device in the scripts that follow."""
        image = self._directory / f"drive{len(self.drives)}"
        with open(image, "wb") as file:
            file.truncate(size_mib * MIB)
        command = ["losetup", "--find", "--show", image]
        self.drives[name] = subprocess.check_output(command, text=True).strip()

    def path(self, path):
        """How a path of the server is reached from outside."""
        return Path(f"/proc/{self._holder.pid}/root{path}")

    def kill_drive(self, point):
        halt_filesystem(self.path(point))

    def as_root(self, script):
        return self._run([], "/srv/.root", script)

    def as_user(self, script):
        return self._run(["--setuid", str(UID), "--setgid", str(UID)], HOME, script)

    def _run(self, identity, home, script):
        script = re.sub(r"/dev/sd[a-z]\b", lambda name: self.drives[name[0]], script)
        command = ["nsenter", "--mount", "--target", str(self._holder.pid), *identity]
        done = subprocess.run(
            [*command, "bash", "-ec", f"cd ~ 2>/dev/null || cd /\n{script}"],
            env={"PATH": f"/srv/.bin:{BIN}:/usr/sbin:/usr/bin:/sbin:/bin", "HOME": home},
            input="",
            capture_output=True,
            text=True,
            timeout=240,
        )
        assert done.returncode == 0, (script, done.stdout, done.stderr)
        return done.stdout

    def _set_up(self):
        # Our copies of the mounts of other tests would keep those from ending.
        theirs = [it for it in mounts() if it.kind == "fuse.ldpcfs" or "/pytest-" in it.point]
        self.as_root("".join(f"umount -lci {_quoted(it.point)} || true\n" for it in theirs[::-1]))
        self.as_root(_SET_UP)
        for name, text in ("mail", _MAIL), ("systemctl", _SYSTEMCTL):
            self.path(f"/srv/.bin/{name}").write_text(text)
            self.path(f"/srv/.bin/{name}").chmod(0o755)
        self._share([_PACKAGE.parent, Path(sys.prefix), Path(sys.base_prefix)])
        # numba reads its cache only where it could also write, and compiling again is slow.
        for number, cache in enumerate({it.parent for it in _PACKAGE.rglob("*.nbi")}):
            copy = f"/srv/.cache{number}"
            self.as_root(f"cp -a {_quoted(cache)} {copy}; chown -R {USER} {copy}")
            self.as_root(f"mount --bind {copy} {_quoted(cache)}")

    def _share(self, directories):
        """They may lie in a home directory that the user cannot enter."""
        closed = {}
        for number, directory in enumerate(directories):
            if above := [it for it in directory.parents if not it.stat().st_mode & 1]:
                closed.setdefault(above[-1], []).append((f"/srv/.shared{number}", directory))
        for top, inside in closed.items():
            for stage, directory in inside:
                self.as_root(f"mkdir {stage}; mount --bind {_quoted(directory)} {stage}")
            self.as_root(f"mount -t tmpfs -o mode=755 tmpfs {_quoted(top)}")
            for stage, directory in inside:
                self.as_root(f"mkdir -p {_quoted(directory)}; mount --bind {stage} $_")

    def _end(self):
        ours = os.readlink(f"/proc/{self._holder.pid}/ns/mnt")
        assert ours != os.readlink("/proc/self/ns/mnt")
        inside = []
        for link in Path("/proc").glob("[0-9]*/ns/mnt"):
            with contextlib.suppress(OSError):
                if os.readlink(link) == ours:
                    inside.append(int(link.parts[2]))
                    os.kill(inside[-1], signal.SIGKILL)
        self._holder.communicate()
        wait_until(lambda: not any(map(is_running, inside)))
        for device in self.drives.values():
            subprocess.run(["losetup", "--detach", device], check=True)


def _quoted(path):
    return shlex.quote(str(path))
