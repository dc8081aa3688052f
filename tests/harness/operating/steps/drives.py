"""What befalls drives, within what the pool promises to survive."""

import contextlib
import signal
import time

from harness.devices import forget_cached
from harness.operating.faults import FALSE_HEALTHY, LOST, REFUSED, Fault
from harness.operating.rack import DEAD, FAILING, FULL, UNPLUGGED
from harness.operating.steps import SKIP
from harness.operating.steps.mounting import require_writable, signal_mount


def spare_drive(world):
    """A running drive that the pool can do without, if there is one."""
    world.glance()
    spare = [it for it in world.rack.members if not it.ailment and world.can_lose(it)]
    return world.rng.choice(spare) if spare else None


def _afflict(world, ailment, action):
    if not (drive := spare_drive(world)):
        return SKIP
    with world.writing():
        time.sleep(world.rng.uniform(0, 0.1))
        world.log(f"{drive} is {ailment} ({action})")
        drive.ailment = ailment
        getattr(drive.device, action)()
        time.sleep(world.rng.uniform(0, 0.3) if world.pool.daemon else 0)
    if world.rng.random() < 0.5:
        for member in world.rack.members:
            forget_cached(member.path)
    world.judge()


def unplug(world):
    return _afflict(world, UNPLUGGED, "unplug")


def fail(world):
    return _afflict(world, FAILING, world.rng.choice(["refuse_writes", "refuse_writes", "halt"]))


def fill(world):
    return _afflict(world, FULL, "fill")


def destroy(world):
    return _afflict(world, DEAD, "destroy")


def bring_back(world):
    if not (ailing := world.rack.ailing(UNPLUGGED, FAILING, FULL)):
        return SKIP
    drive = world.rng.choice(ailing)
    with world.writing():
        world.log(f"{drive} is no longer {drive.ailment}")
        drive.cure()
        time.sleep(world.rng.uniform(0, 0.3) if world.pool.daemon else 0)


def damage(world):
    if not (drive := spare_drive(world)) or world.state_of(drive) in ("missing", "offline"):
        return SKIP
    rng, report = world.rng, world.report
    is_strong = report["codec"] == "ldpc2d" and report["tolerates_disks"] > 1
    if is_strong and not world.out() and not report["stripes_to_convert"] and rng.random() < 0.3:
        hit, options = world.rack.members, ["--sectors", 0.01]
    else:
        number = report["disks"].index(world.disks[drive])
        hit, options = [drive], ["--disk", number, "--sectors", rng.choice([0.02, 0.3, 1])]
    for drive in hit:
        drive.is_rotten = True
    interruption = world.interruption(chance=0.2)
    if interruption:
        interruption.victim = None
    line = ["damage", *world.all_names(), *options, "--seed", rng.getrandbits(30), "--yes"]
    with world.writing():
        world.install.ldpcfs(*line, interruption=interruption)
    world.judge()


def power_cut(world):
    """Under load. Some drives may not come back, as far as the guarantee allows."""
    world.glance()
    signal_mount(world, signal.SIGKILL)
    world.log("the power is cut")
    for drive in world.rack.cut_power():
        if not drive.ailment and world.rng.random() < 0.2 and world.can_lose(drive):
            world.log(f"{drive} stays unplugged")
            drive.ailment = UNPLUGGED
        else:
            drive.device.mount()
    world.mount() if world.rng.random() < 0.6 else world.judge()


def late_drives(world):
    """The pool is mounted before any number of its drives, which then arrive."""
    rack, pool = world.rack, world.pool
    if pool.daemon:
        return SKIP
    world.glance()
    running = [drive for drive in rack.members if not drive.ailment]
    late = world.rng.sample(running, world.rng.randrange(1, len(running)))
    world.log(f"late: {', '.join(map(str, late))}")
    for drive in late:
        drive.device.unmount()
    must_work = world.can_lose(*late)
    outcome = pool.mount(rack.paths())
    if must_work and outcome.code:
        raise Fault(REFUSED, f"mount: {outcome}")
    if must_work:
        with world.writing():
            time.sleep(0.2)
    elif pool.daemon:
        with contextlib.suppress(OSError):  # It may refuse, but what it acknowledges counts.
            world.writer("a").create(sync="fsync")
    for drive in late:
        drive.device.mount()
    if pool.daemon and not must_work:
        time.sleep(world.rng.uniform(0, 1))
        if world.install.ldpcfs("status", pool.point).code == 0:
            require_writable(world)
        else:
            pool.unmount()
    world.judge()


def prove_healthy(world):
    """Takes `status` at its word: cuts the power, and reads without as many disks as it allows."""
    rack = world.rack
    if world.glance()["state"] != "healthy":
        return SKIP
    # The pool cannot know of harm that nothing has come across, so those drives go first.
    gone = world.out()
    if len(gone) > world.report["tolerates_disks"]:
        return SKIP
    others = [drive for drive in rack.members if drive not in gone]
    gone += world.rng.sample(others, world.report["tolerates_disks"] - len(gone))
    if world.pool.daemon and not rack.ailing():
        require_writable(world)
    signal_mount(world, signal.SIGKILL)
    world.log(f"the power is cut, and the pool is read without {', '.join(map(str, gone))}")
    for drive in rack.cut_power():
        if drive not in gone:
            drive.device.mount()
    try:
        world.judge()
    except Fault as fault:
        for drive in gone:
            drive.device.mount()
        world.judge()  # If this fails as well, the removed drives were not the cause.
        if fault.kind != LOST:
            raise
        raise Fault(FALSE_HEALTHY, f"without {len(gone)} disks, {fault.detail}") from None
    for drive in gone:
        drive.device.mount()
