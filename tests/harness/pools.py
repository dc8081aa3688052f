"""Making, filling and reading pools without a mount."""

import stat
from functools import cache
from unittest import mock

from ldpcfs.codecs import ldpc2d, mojette, peg, raid6, scldpcl
from ldpcfs.control.dispatch import run_job
from ldpcfs.control.protocol import Request
from ldpcfs.fs.inodes import ROOT
from ldpcfs.pool.create import create_pool
from ldpcfs.pool.pool import Pool
from ldpcfs.support.progress import quietly

CODECS = ["ldpc2d", "raid6", "scldpcl", "mojette", "peg"]


@cache
def tiny_code(name):
    """Stripes of some tens of KiB, so that a few writes exercise everything."""
    return {
        "ldpc2d": lambda: ldpc2d.build(5, 2, prime=5),
        "raid6": lambda: raid6.build(5, rows=4),
        "scldpcl": lambda: scldpcl.build(7, 3, sub_blocks=2, prime=7),
        "mojette": lambda: mojette.build(5, 2, rows=4),
        "peg": lambda: peg.build(6, 3, prime=7),
    }[name]()


def short_segments(stripes):
    """While this is entered, a few tiny stripes fill a segment."""
    return mock.patch("ldpcfs.store.space.MOST_STRIPES", stripes)


def format_1():
    """Pools that are created while this is entered have format version 1."""
    return mock.patch("ldpcfs.format.labels.VERSION", 1)


def places(count):
    return [f"/simulated/disk{number}" for number in range(count)]


def new_pool(machine, code, disks=None, **settings):
    return create_pool(places(disks or code.width), code, machine.environment(**settings))


def reopen(machine, write=True, **settings):
    return Pool.open(sorted(machine.devices), write, machine.environment(**settings))


def job(pool, name, /, progress=quietly, **arguments):
    if name == "repair":
        arguments = {"missing_only": False, "replace": {}} | arguments
    return run_job(pool, Request(name, arguments), progress)


def states(report):
    return [disk["state"] for disk in report["disks"]]


def write(pool, path, data, start=0):
    entry = pool.tree.split(path)
    with pool.store.transaction():
        number = pool.tree.find(*entry) or pool.tree.make(*entry, stat.S_IFREG | 0o644, 0, 0)
    view = memoryview(data)
    while view:
        done = pool.files.write(number, start, view)
        view, start = view[done:], start + done


def read(pool, path, start=0, length=None):
    number = pool.tree.resolve(path)
    into = memoryview(bytearray(pool.inodes.get(number).size if length is None else length))
    return bytes(into[: pool.files.read(number, start, into)])


def size(pool, path):
    return pool.inodes.get(pool.tree.resolve(path)).size


def remove(pool, path):
    pool.tree.remove(*pool.tree.split(path))


def contents(pool, directory=ROOT, prefix=b"", of_file=read):
    """Every path, with its bytes, or None for a directory. Snapshots are where a mount has them."""
    found = {}
    for snapshot in pool.snapshots.all() if isinstance(pool, Pool) and not prefix else ():
        files = contents(pool.snapshots.view(snapshot), of_file=of_file) | {b"": None}
        found |= {b"/.snapshots/" + snapshot.name + path: it for path, it in files.items()}
    for name, number, kind in pool.tree.list(directory, b"", -1):
        path = prefix + b"/" + name
        if kind == stat.S_IFDIR >> 12:
            found |= {path: None} | contents(pool, number, path, of_file)
        else:
            found[path] = of_file(pool, path)
    return found
