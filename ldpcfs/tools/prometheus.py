"""A report in Prometheus's text format, for node_exporter's textfile collector."""

from collections.abc import Iterator

from ..support.text import printable
from .advice import Report

_POOL = {
    "tolerates_disks": ("tolerates_disks", "Disks that a healthy pool can lose."),
    "can_lose_disks": ("can_lose_disks", "Further disks that can be lost now."),
    "used_bytes": ("used_bytes", "File data held."),
    "free_bytes": ("free_bytes", "File data that still fits."),
    "stripes_to_convert": ("stripes_to_convert", "Stripes that have an earlier code."),
    "scrubbed_at": (
        "last_scrub_timestamp_seconds",
        "When every stripe was last checked and repaired.",
    ),
}
_DISK = {
    "errors": ("disk_errors_total", "Bad blocks and failed calls."),
    "free_bytes": ("disk_free_bytes", "Free space on the disk's filesystem."),
    "total_bytes": ("disk_size_bytes", "Size of the disk's filesystem."),
}
_JOB = {
    "done_bytes": ("job_done_bytes", "How far a running job is through its present phase."),
    "total_bytes": ("job_size_bytes", "The size of that phase."),
    "seconds_left": ("job_left_seconds", "How long that phase will take at its present rate."),
}
_Samples = list[tuple[dict[str, str], int]]


def metrics(*reports: Report) -> str:
    """The samples of one metric must stand together, whichever pools they are of."""
    families: dict[str, list[str]] = {}
    for report in reports:
        for name, description, samples in _families(report):
            kind = "counter" if name.endswith("_total") else "gauge"
            head = [f"# HELP ldpcfs_{name} {description}", f"# TYPE ldpcfs_{name} {kind}"]
            lines = families.setdefault(name, head)
            for labels, value in samples:
                pairs = ({"pool": report["pool"]} | labels).items()
                text = ",".join(f'{key}="{_escape(label)}"' for key, label in pairs)
                lines.append(f"ldpcfs_{name}{{{text}}} {int(value)}")
    return "\n".join(line for lines in families.values() for line in lines)


def _families(report: Report) -> Iterator[tuple[str, str, _Samples]]:
    disks = report["disks"]
    yield (
        "state",
        "1 for the pool's state.",
        [({"state": it}, it == report["state"]) for it in ("healthy", "degraded", "lost")],
    )
    yield "lost_files", "Files with lost bytes.", [({}, len(report["lost"]))]
    yield "mounted", "1 if the pool is mounted.", [({}, bool(report["mount_point"]))]
    for key, (name, description) in _POOL.items():
        if key in report:  # The mount may be of an earlier release.
            yield name, description, [({}, report[key])]
    jobs = {job["job"]: job for job in report.get("running", ())}
    for key, (name, description) in _JOB.items():
        # Prometheus keeps the label `job` for itself.
        if samples := [({"task": it}, jobs[it][key]) for it in jobs if jobs[it][key] is not None]:
            yield name, description, samples
    yield (
        "disk_state",
        "1 for the disk's state.",
        [
            ({"disk": disk["path"], "state": state}, state == disk["state"])
            for disk in disks
            for state in ("ok", "missing", "stale", "damaged", "offline")
        ],
    )
    for key, (name, description) in _DISK.items():
        yield (
            name,
            description,
            [({"disk": it["path"]}, it[key]) for it in disks if it[key] is not None],
        )


def _escape(label: str) -> str:
    return printable(label).replace("\\", "\\\\").replace('"', '\\"')
