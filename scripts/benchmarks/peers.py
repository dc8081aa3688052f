"""Mounting another filesystem with six data and two parity disks, and running a workload on it.

This runs as the first process of private namespaces, so no daemon, mount or port outlives it.
"""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.programs import run_programs
from benchmarks.workload import run_workload

from harness.mounts import wait_until

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def call(*command):
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True
    ).stdout


def hide(*directories):
    for directory in directories:
        os.makedirs(directory, exist_ok=True)
        call("mount", "-t", "tmpfs", "none", directory)


def images(disks):
    for disk in disks:
        call("truncate", "--size=4G", disk)
    return disks


def zfs_fuse(disks, mount_point, undo):
    hide("/var/lib/zfs", "/run/zfs", "/run/lock/zfs")
    subprocess.Popen(["zfs-fuse", "--no-daemon", "--no-kstat-mount"], **QUIET)
    wait_until(lambda: subprocess.run(["zpool", "list"], **QUIET).returncode == 0)
    call("zpool", "create", "-m", mount_point, "peer", "raidz2", *images(disks))


def btrfs(disks, mount_point, undo):
    loops = []
    for image in images(disks):
        loops.append(call("losetup", "--find", "--show", image).strip())
        undo.callback(call, "losetup", "--detach", loops[-1])
    call("mkfs.btrfs", "--data", "raid6", "--metadata", "raid1c3", *loops)
    options = ",".join(["noatime", *(f"device={loop}" for loop in loops)])
    call("mount", "-o", options, loops[0], mount_point)
    undo.callback(call, "umount", mount_point)


def glusterfs(disks, mount_point, undo):
    hide("/var/lib/glusterd", "/var/log/glusterfs")
    call("ip", "link", "set", "lo", "up")
    call("glusterd")
    volume, bricks = ("gluster", "--mode=script", "volume"), [f"127.0.0.2:{it}" for it in disks]
    call(*volume, "create", "peer", "disperse", 8, "redundancy", 2, *bricks, "force")
    call(*volume, "start", "peer")
    call("mount", "-t", "glusterfs", "127.0.0.2:/peer", mount_point)


PEERS = {"zfs-fuse": zfs_fuse, "btrfs": btrfs, "GlusterFS": glusterfs}
WORKLOADS = {"files": run_workload, "programs": run_programs}


def run_peer(name, directory, workload):
    private = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    command = [*private, sys.executable, "-m", "benchmarks.peers", name, directory, workload]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    assert os.getpid() == 1, "start this through run_peer"
    root = Path(sys.argv[2])
    hide("/run")
    with contextlib.ExitStack() as stack:
        PEERS[sys.argv[1]]([root / f"peer{number}" for number in range(8)], root / "mnt", stack)
        wait_until(lambda: os.path.ismount(root / "mnt"))
        print(json.dumps(WORKLOADS[sys.argv[3]](root / "mnt")))
