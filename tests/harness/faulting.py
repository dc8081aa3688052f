"""One seeded run of random work, random faults and power cuts."""

import contextlib
import errno
import random

from harness.history import History
from harness.pools import (
    CODECS,
    format_1,
    job,
    new_pool,
    places,
    read,
    reopen,
    short_segments,
    tiny_code,
)
from harness.simulated import SECTOR, Machine, PowerCut
from ldpcfs.members.states import State
from ldpcfs.upkeep.hotplug import look_for, notice_departures

FAULTS = ["wipe", "unplug", "rot", "unreadable", "misdirect", "drop", "cut short"]
ERRORS = {"EIO": errno.EIO, "EROFS": errno.EROFS, "ENOSPC": errno.ENOSPC}


class FaultRun:
    """Faults strike at most as many disks as the code guarantees, until a repair has finished.
    At the end they go beyond that: bytes may then be lost, but none may be wrong.
    """

    def __init__(self, seed, log=lambda *words: None):
        self.rng, self.log = random.Random(seed), log
        self.code = tiny_code(CODECS[seed % len(CODECS)])
        self.machine = Machine(seed)
        self.disks = places(self.code.width + self.rng.choice([0, 0, 2]))
        # Writing needs a majority as well.
        self.allowed = min(self.code.tolerates, (len(self.disks) - 1) // 2)
        self.history = History(self.rng, self.code.data_cells * SECTOR)
        self.seed, self.machine.punches = seed, seed % 3 > 0
        with format_1() if seed % 7 == 3 else contextlib.nullcontext():
            self.history.pool = new_pool(self.machine, self.code, len(self.disks))
        self.harmed, self.unplugged = set(), {}
        self.fuse = None

    @property
    def pool(self):
        return self.history.pool

    def run(self, steps=30):
        with short_segments(self.seed % 4 + 2):
            self._run(steps)

    def _run(self, steps):
        actions = [
            *[self.history.random_step] * 8,
            *[self.history.sync, self.strike] * 3,
            *(self.verify, self.checkpoint, self.compact, self.repair, self.cure),
            *(self.light_fuse, self.light_fuse, self.kill, self.remount),
        ]
        try:
            for _ in range(steps):
                self.attempt(self.rng.choice(actions))
            self.fuse = None
            for action in self.repair, self.remount, self.overwhelm:
                self.attempt(action)
        finally:
            self.pool.abandon()

    def attempt(self, action):
        while action:
            self.log(action.__name__)
            try:
                action()
                action = None
            except PowerCut:
                action = self.power_on
            except OSError as error:
                full = [
                    it for it in self.machine.devices.values() if it.write_error == errno.ENOSPC
                ]
                if error.errno != errno.ENOSPC or not (
                    full or any(it.state is State.FULL for it in self.pool.members)
                ):
                    raise
                action = None

    def light_fuse(self):
        self.fuse = self.rng.randrange(60)
        self.machine.before_change = self.burn

    def burn(self):
        if self.fuse is not None:
            self.fuse -= 1
            if self.fuse < 0:
                self.fuse, self.machine.powered = None, False
                raise PowerCut

    def power_on(self):
        self.pool.abandon()
        if self.rng.random() < 0.7:  # Otherwise it was only the process that died.
            self.machine = self.machine.after_power_cut()
        self.machine.powered = True
        if self.rng.random() < 0.3:
            self.light_fuse()
        if self.rng.random() < 0.5:
            self.strike()
        self.open()

    def kill(self):
        raise PowerCut

    def remount(self):
        self.pool.close()
        self.history.settled()
        self.open()

    def open(self):
        self.history.pool = reopen(self.machine)
        assert not self.pool.store.read_only
        self.history.legal = [self.history.check(self.pool)]

    def verify(self):
        assert self.history.check(self.pool) == self.history.state

    def checkpoint(self):
        self.pool.store._core.checkpoint()

    def compact(self):
        self.pool.store._reclaimer.count_usage()
        for number, *_ in self.pool.store._core.database.usage.emptiest(2, below=1):
            assert self.pool.store._reclaimer.relocate(number)
        self.pool.store._reclaimer.reap()

    def strike(self):
        choice = self.disks if len(self.harmed) < self.allowed else sorted(self.harmed)
        if (location := self.rng.choice(choice)) in self.machine.devices:
            self.harmed.add(location)
            self.harm(location, self.rng.choice([*FAULTS, *ERRORS]))

    def harm(self, location, fault):
        self.log(" ", fault, location)
        device, rng = self.machine.devices[location], self.rng
        files = list(device.root.walk())
        if fault == "wipe":
            del self.machine.devices[location]
        elif fault == "unplug":
            self.unplugged[location] = self.machine.devices.pop(location)
        elif fault == "rot":
            self.machine.rot(location, rng.choice([0.05, 0.5, 1]))
        elif fault == "unreadable":
            sectors = ((name, at) for name, file in files for at in range(len(file.data) // SECTOR))
            device.bad_sectors |= {sector for sector in sectors if rng.random() < 0.2}
        elif fault == "cut short":
            for _, file in rng.sample(files, len(files) // 3):
                file.data = file.durable = file.data[: rng.randrange(len(file.data) + 1)]
        elif fault in ERRORS:
            device.write_error = ERRORS[fault]
        else:
            setattr(device, fault, 0.3)

    def cure(self):
        """Faults stop and unplugged disks return, but what they did stays."""
        notice_departures(self.pool)
        for location, device in self.unplugged.items():
            self.machine.devices.setdefault(location, device)
        self.unplugged.clear()
        for device in self.machine.devices.values():
            device.write_error = device.misdirect = device.drop = 0
        look_for(self.pool, self.pool.members)
        self.pool.activate(member for member in self.pool.members if not member.writable)

    def repair(self):
        self.cure()
        assert job(self.pool, "repair")["state"] == "healthy"
        assert job(self.pool, "scrub")["state"] == "healthy"
        self.harmed.clear()

    def overwhelm(self):
        self.pool.close()
        for location in self.rng.sample(self.disks, self.rng.randrange(len(self.disks))):
            self.harm(location, self.rng.choice(["wipe", "rot", "unreadable", "cut short"]))
        self.history.pool = reopen(self.machine, write=False)  # One disk is enough to list it all.
        lost = {it["path"].encode(): it["ranges"] for it in job(self.pool, "scrub")["lost"]}
        for path, data in self.history.state.items():
            start = 0
            for gap, length in [*lost.get(path, []), (len(data), 0)]:
                assert read(self.pool, path, start, gap - start) == data[start:gap]
                start = gap + length
                for offset in {gap, start - 1} if length else ():
                    try:
                        read(self.pool, path, offset, 1)
                    except OSError as error:
                        assert error.errno == errno.EIO
                    else:
                        raise AssertionError(f"byte {offset} of {path} is named as lost, but reads")
