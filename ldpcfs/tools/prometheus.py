"""A report in Prometheus's text format, for node_exporter's textfile collector."""

from collections.abc import Iterator

from ..support.text import printable
from .report import Report

_POOL = {
    "tolerates_disks": ("tolerates_disks", "Disks that a healthy pool can lose."),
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
_Samples = list[tuple[dict[str, str], int]]


def metrics(report: Report) -> str:
    lines = []
    for name, description, samples in _families(report):
        kind = "counter" if name.endswith("_total") else "gauge"
        lines += [f"# HELP ldpcfs_{name} {description}", f"# TYPE ldpcfs_{name} {kind}"]
        for labels, value in samples:
            pairs = ({"pool": report["pool"]} | labels).items()
            text = ",".join(f'{key}="{_escape(label)}"' for key, label in pairs)
            lines.append(f"ldpcfs_{name}{{{text}}} {int(value)}")
    return "\n".join(lines)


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
        yield name, description, [({}, report[key])]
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
