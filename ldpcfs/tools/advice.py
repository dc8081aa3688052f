"""What to do about a report: one command that will work, or a decision that only the user can make.

No advice leads in a circle. A command is given only if nothing known stands in its way, and never
if it is the one that has just left the pool like this.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ..support.text import counted, printable, shell_words

Report = dict[str, Any]
Choice = tuple[str, str]
"""When it is the right one, and its command. Words in capitals are for the user to fill in."""

_DEGRADED = "The pool is degraded: redundancy is missing, but no data is lost."


@dataclass
class Advice:
    verdict: str
    next: str = ""
    decision: str = ""
    choices: list[Choice] = field(default_factory=list)
    """With `next`, these are the exceptions to it."""


def advise(report: Report, pool: Sequence[str]) -> Advice:
    """`pool` is how the user named it."""
    return _Adviser(report, pool).advise()


def absent_disks(report: Report) -> list[Report]:
    return [disk for disk in report["disks"] if disk["state"] in ("missing", "offline")]


class _Adviser:
    """A mount may be of an earlier release, whose reports lack the newer keys."""

    def __init__(self, report: Report, pool: Sequence[str]) -> None:
        self._report, self._has_repaired = report, report.get("repaired_now", False)
        self._disks = [disk | {"number": number} for number, disk in enumerate(report["disks"])]
        self._absent = absent_disks({"disks": self._disks})
        self._unwell = [disk for disk in self._disks if disk["state"] != "ok"]
        self._stuck = [it for it in self._unwell if not it.get("repairable", not it["problem"])]
        self._names_several = len(pool) > 1
        self._pool = shell_words(f"./{it}" if it.startswith("-") else it for it in pool)
        present = [disk["path"] for disk in self._disks if disk not in self._absent]
        moved = [disk["path"] for disk in self._disks if disk.get("moved")]
        settled = [path for path in present if path not in moved]
        self._anchor = shell_words(settled[:1] + moved) or self._pool
        """A name for the pool that still holds after it is unmounted."""

    def advise(self) -> Advice:
        report = self._report
        if report.get("needs_remount") and report["mount_point"]:
            verdict = "The mount began without most of its disks, and may show an earlier state."
            return Advice(verdict, self._remounting())
        advice = Advice(self._verdict())
        if report.get("gap_list"):
            advice.verdict += (
                f"\nThe rest was copied. The gaps are listed in {printable(report['gap_list'])}"
            )
        elif busy := next((it for it in report.get("running", ()) if _changes_pool(it)), None):
            advice.verdict += f" Wait for the {busy['job']} to end, and look again."
            advice.next = f"ldpcfs status {self._pool}"
        elif report["state"] == "healthy":
            self._finish_work(advice)
        elif not self._bring_online(advice):
            self._treat(advice)
        return advice

    def _verdict(self) -> str:
        report = self._report
        if report["state"] != "lost":
            return "The pool is healthy." if report["state"] == "healthy" else _DEGRADED
        files = counted(len(report["lost"]), "file")
        if not self._absent:
            return f"Data is lost in {files}." if report["lost"] else "Data is lost."
        what = f"data in {files}" if report["lost"] else "some of the pool"
        return (
            f"Only {len(self._disks) - len(self._absent)} of the {len(self._disks)} disks are in "
            f"use, and {what} cannot be read without the others."
        )

    def _finish_work(self, advice: Advice) -> None:
        if leaving := shell_words([it["path"] for it in self._disks if it["leaving"]][:1]):
            advice.next = self._changing("disk remove", leaving)
            advice.choices = [("To keep that disk instead", self._changing("disk add", leaving))]
        elif self._report["stripes_to_convert"]:
            advice.next = self._changing("convert")
        elif self._names_several and any(disk.get("moved") for disk in self._disks):
            advice.verdict += " The new paths of its disks are not recorded yet."
            advice.next = self._changing("repair", "--missing-only")

    def _bring_online(self, advice: Advice) -> bool:
        ready = [it for it in self._absent if it["state"] == "offline" and it not in self._stuck]
        if not ready:
            return False
        count, disk = len(self._disks), ready[0]
        needed = max(count // 2 + 1, count - self._report["tolerates_disks"])
        if count - len(self._absent) >= needed:
            advice.next = self._changing("disk online", shell_words([disk["path"]]))
            advice.choices = [self._replacing(disk, "If its drive is failing, replace it instead")]
        elif self._has_majority() and not self._has_repaired:
            advice.next = self._changing("repair")  # It takes in the offline disks that it needs.
        return bool(advice.next)

    def _treat(self, advice: Advice) -> None:
        curable = [disk for disk in self._unwell if disk not in self._stuck]
        if self._report["state"] == "lost" or not self._has_majority():
            self._decide_on_loss(advice)
        elif (curable or not self._unwell) and not self._has_repaired:
            advice.next = self._changing("repair")
            if moved := [disk for disk in curable if disk["state"] == "missing"]:
                advice.choices = [self._naming(f"If disk {moved[0]['number']} was only moved")]
        elif self._unwell:
            self._decide_on_disk(advice, (self._stuck or self._unwell)[0])
        else:
            advice.decision = "A repair cannot cure what the warnings describe."
            advice.choices = [self._salvaging()]

    def _has_majority(self) -> bool:
        """Without one, a repair fails, or gives up the changes that the others may hold."""
        half, missing = len(self._disks) / 2, sum(it["state"] == "missing" for it in self._disks)
        return len(self._stuck) < half and missing <= half

    def _decide_on_disk(self, advice: Advice, disk: Report) -> None:
        problem = printable(disk["problem"] or "a repair did not cure it")
        advice.decision = f"Disk {disk['number']} ({printable(disk['path'])}) needs you: {problem}."
        cure = self._changing("repair")
        if disk["state"] == "offline":
            cure = self._changing("disk online", str(disk["number"]))
        remedy = "bring its drive back" if disk in self._absent else "cure that"
        if disk["free_bytes"] is not None and ("space" in problem or "quota" in problem):
            remedy = "delete files from the pool or from that drive"
        advice.choices = [
            (f"If you can {remedy}, do so and then run", cure),
            self._replacing(disk, "Otherwise mount another drive, and name a directory on it"),
        ]
        if disk["state"] == "missing":
            advice.choices.insert(1, self._naming("If it is at another path now"))

    def _decide_on_loss(self, advice: Advice) -> None:
        repair = self._changing("repair")
        if self._absent:
            advice.decision = "Find every disk that still exists before you repair."
            advice.choices = [
                ("If drives are unplugged, mount them and run", f"ldpcfs status {self._pool}"),
                self._naming("If disks are at other paths now"),
            ]
        elif self._report["state"] != "lost":
            return self._decide_on_disk(advice, self._stuck[0])
        elif self._report["lost"]:
            advice.decision = "No disk holds these bytes any more."
        else:
            advice.decision = "The warnings say what was lost. Look for a disk that has it."
        advice.choices.append(self._salvaging())
        if self._report["lost"]:
            words = "To give up the lost bytes, delete or restore those files, and run"
            first = [("If the disks are gone for good, run", repair)] if self._absent else []
            advice.choices += [*first, (words, repair)]
        elif self._report["state"] != "lost":
            advice.choices.append(("To go on without any changes that only they held", repair))
        return None

    def _salvaging(self) -> Choice:
        return "To copy out all that can be read", f"ldpcfs salvage {self._pool} DEST"

    def _replacing(self, disk: Report, words: str) -> Choice:
        return words, self._changing("disk replace", f"{disk['number']} NEW")

    def _naming(self, condition: str) -> Choice:
        words, names = f"{condition}, name the new paths too", f"{self._anchor} NEW_PATH..."
        if self._report["mount_point"]:
            return words, self._remounting(names=names)
        return words, f"ldpcfs status {names}"

    def _changing(self, command: str, rest: str = "") -> str:
        """A read-only mount has to make way for a command that changes the pool."""
        if self._report.get("mounted_read_only"):
            return self._remounting(f"ldpcfs {command} {self._anchor} {rest}".rstrip())
        return f"ldpcfs {command} {self._pool} {rest}".rstrip()

    def _remounting(self, between: str = "", names: str = "") -> str:
        point = shell_words([self._report["mount_point"]])
        options = self._report.get("mount_options")
        mount = f"ldpcfs mount {names or self._anchor} {point}"
        mount += f" -o {shell_words([options])}" if options else ""
        return f"ldpcfs unmount {point} && " + (f"{{ {between}; {mount}; }}" if between else mount)


def _changes_pool(job: Report) -> bool:
    """Another command that changes it would be refused meanwhile, or has nothing to add."""
    return not job["background"] and job["job"] not in ("scrub", "salvage")
