"""Taking, deleting and rolling back to snapshots."""

import errno
import os
import time

from harness.operating.faults import REFUSED, WRONG, Fault
from harness.operating.ledger import ABSENT
from harness.operating.steps import SKIP
from harness.operating.writers import sync_directory

_MOST = 2
"""Each can keep as much data as all the writers have."""


def take_snapshot(world):
    pool = world.pool
    if len(pool.snapshots) >= _MOST or not _is_ready(world):
        return SKIP
    name, tree = f"{world.rng.getrandbits(32):x}", _present(world)
    if _run(world, "create", name):
        pool.snapshots[name] = tree
        for ledger in pool.ledgers.values():
            ledger.acknowledge()
    elif name in _listed(world):
        pool.snapshots[name] = tree
    world.judge()


def delete_snapshot(world):
    pool = world.pool
    if not pool.snapshots or not _is_ready(world):
        return SKIP
    name = world.rng.choice(sorted(pool.snapshots))
    tree = pool.snapshots.pop(name)
    if not _run(world, "delete", name) and name in _listed(world):
        pool.snapshots[name] = tree
    world.judge()


def roll_back(world):
    pool = world.pool
    if not pool.snapshots or not _is_ready(world):
        return SKIP
    name, before = world.rng.choice(sorted(pool.snapshots)), _present(world)
    tree = pool.snapshots[name]
    for directory, ledger in pool.ledgers.items():
        paths = (path for path in before | tree if path.partition("/")[0] == directory)
        ledger.may_change({path: tree.get(path, ABSENT) for path in paths})
    is_done = _run(world, "rollback", name, "--yes")
    pool.judge_mount() if pool.daemon else world.mount(world.rack.paths())
    if _present(world) not in ([tree] if is_done else [tree, before]):
        raise Fault(WRONG, f"the rollback to {name} is {'not' if is_done else 'half'} done")
    if is_done:
        for ledger in pool.ledgers.values():
            ledger.acknowledge()


def _is_ready(world):
    """Whether the pool must take a change, and the state of every file is known."""
    world.glance()
    if world.rack.may_be_full() or not world.can_lose():
        return False
    if world.pool.daemon:
        world.judge()
    return all(ledger.is_certain() for ledger in world.pool.ledgers.values())


def _present(world):
    ledgers = world.pool.ledgers.values()
    return {path: state for ledger in ledgers for path, state in ledger.present().items()}


def _run(world, action, name, *options):
    """Returns whether it finished. If not, the pool is left mounted, and done with the request."""
    pool, interruption = world.pool, world.interruption(chance=0.5)
    sound = [drive.path for drive in world.rack.members if drive not in world.out()]
    if not pool.daemon and world.is_ambiguous:  # One disk may not lead to all the others.
        world.mount(world.rack.paths())
        interruption = None
    place = pool.point if pool.daemon else world.rng.choice(sound)
    outcome = world.install.ldpcfs(
        "snapshot", action, place, name, *options, interruption=interruption
    )
    if outcome.was_interrupted and interruption.victim:
        world.await_signalled_mount(interruption.signal)
    if outcome.code == 0:
        return True
    if not outcome.was_interrupted:
        raise Fault(REFUSED, f"snapshot {action}: {outcome}")
    if not pool.daemon:
        world.mount(world.rack.paths())
    while _is_busy(world):
        time.sleep(0.05)
    return False


def _is_busy(world):
    if any(job["job"].startswith("snapshot") for job in world.look()["running"]):
        return True
    try:
        os.utime(world.pool.point)
    except OSError as error:
        if error.errno != errno.EROFS:
            raise
        return True
    return False


def _listed(world):
    """It is synced, since a command that was cut short may not have done that."""
    sync_directory(world.pool.point)
    report = world.install.ldpcfs("snapshot", "list", world.pool.point, "--json").report
    return [it["name"] for it in report["snapshots"]]
