"""A snapshot's tables, for the second reader. Written from docs/format.md alone."""

from collections import defaultdict
from itertools import pairwise

HOLE = -(1 << 63)


def snapshots_in(tables):
    return {row["name"]: row for row in tables["snapshots"].values() if row["name"]}


def current_tables(tables):
    """A pool that is being rolled back has the files of that snapshot."""
    target = tables["settings"].get((b"snapshot_rollback",), {}).get("value")
    return tables_of(tables, tables["snapshots"][target,]) if target else tables


def tables_of(tables, snapshot):
    seen, number, horizon = defaultdict(dict, tables), snapshot["snapshot"], snapshot["next_inode"]
    for name in "inodes", "entries", "attributes":
        rows = dict(tables[name])
        for key, version in sorted(tables[f"retained_{name}"].items(), reverse=True):
            if version["snapshot"] >= number:
                rows[key[:-1]] = version if version["present"] else None
        seen[name] = {
            key: row for key, row in rows.items() if row and max(key[0], row["inode"]) < horizon
        }
    layers = defaultdict(list)
    for _, row in sorted(tables["retained_extents"].items()):
        if row["snapshot"] >= number:
            layers[row["inode"]].append(row)
    for row in tables["extents"].values():
        layers[row["inode"]].append(row)
    seen["extents"] = {
        (inode, row["start"]): row
        for inode, rows in layers.items()
        for row in (_uppermost(rows) if inode > 0 else rows)
    }
    return seen


def _uppermost(rows):
    """Each byte is that of the first row that covers it."""
    edges = sorted({row["start"] + length for row in rows for length in (0, row["length"])})
    for low, high in pairwise(edges):
        row = next((it for it in rows if it["start"] <= low < it["start"] + it["length"]), None)
        if row and row["stripe"] != HOLE:
            position = row["position"] + low - row["start"]
            yield row | {"start": low, "length": high - low, "position": position}
