"""Drawing survival against damage. Imported only once matplotlib is known to be there."""

from itertools import groupby
from pathlib import Path
from typing import Any

import click
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...codecs.analysis.stripe_survival import reed_solomon_chance
from ...codecs.code import Code
from ...control import signals


def draw(path: Path, code: Code, rival: str, points: list[dict[str, Any]]) -> None:
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    axes = figure.subplots()
    fine = np.linspace(0, max(point["sectors"] for point in points), 1000)
    for index, (dead, group) in enumerate(groupby(points, lambda point: point["dead"])):
        damage, chance = zip(*((p["sectors"], p["chance"]) for p in group), strict=True)
        case = f"{dead or 'no'} disk{'s' * (dead > 1)} dead"
        axes.plot(damage, chance, ".-", color=f"C{index}", label=f"{code.name}, {case}")
        formula = [reed_solomon_chance(code, dead, share) for share in fine]
        axes.plot(fine, formula, "--", color=f"C{index}", label=f"{rival}, {case}")
    axes.set_title(f"{code.name} and Reed-Solomon on {code.width} disks, {code.rate:.1%} usable")
    axes.set_xlabel("Bad sectors, scattered over the disks that remain")
    axes.set_ylabel("Stripes recovered in full")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    curves = len({point["dead"] for point in points})
    figure.legend(loc="outside lower center", ncols=min(curves, 3), frameon=False, fontsize="small")
    signals.expect(f"{str(path)!r} may be incomplete")
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        reason = error.strerror or error
        raise click.ClickException(f"cannot write {str(path)!r}: {reason}") from None
