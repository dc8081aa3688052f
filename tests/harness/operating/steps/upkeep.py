"""`status`, `scrub`, `repair` and `salvage`."""

import time

from harness.operating.faults import FALSE_HEALTHY, REFUSED, STUCK, Fault
from harness.operating.rack import DEAD
from harness.operating.steps import SKIP
from harness.operating.steps.mounting import require_writable


def _check(world, command, *options):
    """Returns the report, if there is one of the whole pool."""
    names = world.any_names()
    may_overlook = world.may_overlook(names)
    interruption = world.interruption(moves_data=command == "repair", chance=0.4)
    outcome = world.command(command, *names, *options, interruption=interruption)
    if outcome.was_interrupted:
        if command != "status":
            world.judge()
    elif not may_overlook:
        if outcome.report:
            world.take_in(outcome.report)
        elif command != "repair" or not world.rack.ailing():
            raise Fault(REFUSED, f"{command}: {outcome}")
        return outcome.report
    return None


def _forget_rot(world):
    """Every sector of the sound drives has been read, so the pool knows their state."""
    for drive in world.rack.members:
        if not drive.ailment and world.state_of(drive) == "ok":
            drive.is_rotten = False


def status(world):
    _check(world, "status")


def scrub(world):
    if not (report := _check(world, "scrub")):
        return
    _forget_rot(world)
    if report["state"] != "healthy" and world.look()["state"] == "healthy":
        # A mount may have mended the damage since. It is taken at its word.
        if not world.pool.daemon and not world.rack.ailing():
            raise Fault(FALSE_HEALTHY, "status has forgotten what scrub found")
        _forget_rot(world)


def repair(world):
    if _check(world, "repair"):
        _forget_rot(world)


def repair_missing(world):
    _check(world, "repair", "--missing-only")


def salvage(world):
    names = world.any_names()
    may_fail = world.may_overlook(names)
    if interruption := world.interruption(chance=0.4):
        interruption.victim = None
    outcome = world.pool.salvage(names, may_fail, interruption)
    if not (outcome.report or outcome.was_interrupted or may_fail):
        raise Fault(REFUSED, f"salvage: {outcome}")


def cure(world):
    """Removes every cause of trouble. `repair` must then give a healthy pool that takes writes."""
    world.glance()
    if not world.out():
        return SKIP
    options = []
    for drive in world.rack.ailing():
        world.log(f"{drive} is no longer {drive.ailment}")
        if drive.ailment == DEAD:
            world.rack.swap(drive)
            options += ["--replace", f"{world.disks[drive]['path']}={drive.path}"]
        else:
            drive.cure()
    for drive, disk in world.disks.items():
        if disk["state"] == "offline":
            outcome = world.install.ldpcfs("disk", "online", *world.all_names(), disk["path"])
            if outcome.code and not any(str(drive.path) in it for it in options):
                options += ["--replace", f"{disk['path']}={drive.path}"]
    # A mount may take a moment to see that a drive is back.
    for pause in 0, 1, 5:
        time.sleep(pause)
        outcome = world.install.ldpcfs("repair", *world.all_names(), *options, "--json")
        if outcome.code == 0:
            break
        world.record.events["a repair had to be run again"] += 1
    else:
        raise Fault(STUCK, f"repair: {outcome}")
    world.take_in(outcome.report)
    _forget_rot(world)
    if world.look()["state"] != "healthy":
        raise Fault(STUCK, f"after a repair, status says {world.report}")
    if world.pool.daemon:
        require_writable(world)
