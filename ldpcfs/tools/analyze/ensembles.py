"""Thresholds of the 2D LDPC and SC-LDPCL ensembles."""

from dataclasses import asdict
from typing import Any

import click

from ... import codecs
from ...codecs.codes.constructions.coupling import PARTITIONS, SCHEDULES
from ...codecs.codes.constructions.degrees import parse, to_text
from ..parameters import Name
from .report import Figures, Report, reports, table
from .values import TRIALS, seed_option, share, share_range, whole_pair

_columns = click.option("--columns", type=int, required=True, help="Columns of the array.")
_failed = click.option("--failed", type=int, required=True, help="Columns that have failed.")


@click.command()
@_columns
@click.option("--degrees", type=whole_pair, metavar="L,D", help="Degrees of cells and of checks.")
@click.option("--cells", type=parse, metavar="SHARES", help="Cell degrees, as in 2:0.6,3:0.4.")
@click.option("--checks", type=parse, metavar="SHARES", help="Check degrees, likewise.")
@_failed
@click.option("--damage", type=share, help="Share lost of each failed column; adds rate bounds.")
@click.option("--simulate", is_flag=True, help="Peel --damage with a random 2D and 1D code.")
@click.option("--rows", default=1000, show_default=True, help="Rows of the simulated array.")
@click.option("--trials", type=TRIALS, default=100, show_default=True, help="Patterns to peel.")
@seed_option
@reports
def array(
    columns: int,
    degrees: tuple[int, int] | None,
    cells: dict[int, float] | None,
    checks: dict[int, float] | None,
    failed: int,
    damage: float | None,
    simulate: bool,
    **simulation: int,
) -> Report:
    """2D LDPC: how much of each failed column can be lost.

    Give --degrees for a regular ensemble, or --cells and --checks, as shares of the nodes, for an
    irregular one.
    """
    if degrees and not (cells or checks):
        ensemble = codecs.ArrayEnsemble(columns, *degrees)
    elif cells and checks and not degrees:
        ensemble = codecs.ArrayEnsemble(columns, cells, checks)
    else:
        raise click.UsageError("give either --degrees, or both --cells and --checks")
    if simulate and damage is None:
        raise click.UsageError("--simulate needs --damage")
    threshold, induced = ensemble.threshold(failed), ensemble.induced_degrees(failed)
    figures: Figures = {"rate": ensemble.rate, "threshold": threshold, "induced_degrees": induced}
    rows = [
        ("Rate", f"{ensemble.rate:.4f}"),
        (f"Threshold with {failed} failed", f"{threshold:.4f}"),
        ("Induced check degrees", to_text(induced)),
    ]
    if damage is not None:
        bounds = ensemble.rate_bounds(failed, damage)
        figures["rate_bounds"] = asdict(bounds)
        rows.append(("Rate bound", f"2D {bounds.array:.4f}, 1D {bounds.flat:.4f}"))
        if simulate:
            peeled = ensemble.simulate(failed, damage, **simulation)
            figures["peeled"] = asdict(peeled)
            rows.append(("Patterns peeled", f"2D {peeled.array:.1%}, 1D {peeled.flat:.1%}"))
    return figures, table(rows)


@click.command()
@_columns
@click.option("--designed", type=int, required=True, help="Failed columns it is built for.")
@click.option("--check-degree", type=int, help="By default, the number of columns.")
@_failed
@reports
def mds(columns: int, designed: int, check_degree: int | None, failed: int) -> Report:
    """2D LDPC: the probabilistically MDS ensembles."""
    ensemble = codecs.MdsEnsemble(columns, designed, check_degree)
    threshold, degrees = ensemble.threshold(failed), ensemble.cell_degrees(8)
    return {"rate": ensemble.rate, "threshold": threshold, "cell_degrees": degrees}, table(
        [
            ("Rate", f"{ensemble.rate:.4f}"),
            (f"Threshold with {failed} failed", f"{threshold:.4f}"),
            ("Cell degrees up to 8, by edge", to_text(degrees)),
        ]
    )


@click.command()
@click.option(
    "--degrees", type=whole_pair, required=True, metavar="L,R", help="Of cells and of checks."
)
@click.option("--coupling", type=int, help="Checks of a sub-block that reach others.  [default: 1]")
@click.option("--sub-blocks", type=int, help="Sub-blocks in a stripe.  [default: 8]")
@click.option("--memory", type=int, help="How far a check reaches.  [default: 1]")
@click.option("--partition", type=Name(PARTITIONS), help="How checks use the memory.")
@click.option("--grid", type=int, help="Side of a two-dimensional grid of sub-blocks.")
@click.option("--schedule", type=Name(SCHEDULES), help="Which helpers a grid uses.")
@click.option("--steps", type=int, help="Decode one sub-block with helpers this many steps out.")
@click.option("--target", type=int, help="That sub-block, counted from 0.  [default: the middle]")
@click.option(
    "--damage", type=share_range, metavar="LOW,HIGH", help="Range of each sub-block's damage."
)
@click.option("--trials", type=TRIALS, default=1000, show_default=True, help="Draws of --damage.")
@seed_option
@reports
def coupled(
    degrees: tuple[int, int],
    steps: int | None,
    target: int | None,
    damage: tuple[float, float] | None,
    trials: int,
    seed: int,
    **layout: Any,
) -> Report:
    """SC-LDPCL: local, semi-global and global thresholds."""
    if steps is None and (target is not None or damage):
        raise click.UsageError("--target and --damage need --steps")
    ensemble = codecs.CoupledEnsemble(*degrees, **layout)
    whole, local = ensemble.global_threshold(), ensemble.local_thresholds()
    figures: Figures = {"rate": ensemble.rate, "global": whole, "local": local}
    rows = [
        ("Rate", f"{ensemble.rate:.4f}"),
        ("Global threshold", f"{whole:.4f}"),
        ("Local thresholds", " ".join(f"{threshold:.4f}" for threshold in local)),
    ]
    if steps is not None:
        target = ensemble.sub_blocks // 2 if target is None else target
        helpers = ensemble.helpers(target, steps)
        threshold = ensemble.semi_global_threshold(target, steps)
        saved = ensemble.work_saved(target, steps)
        figures |= {"target": target, "helpers": helpers}
        figures |= {"semi_global": threshold, "work_saved": saved}
        rows.append((f"Sub-block {target} with {len(helpers)} helpers", f"{threshold:.4f}"))
        rows.append(("Work saved", f"{saved:.0%}"))
        if damage:
            figures["success"] = ensemble.success(target, steps, *damage, trials=trials, seed=seed)
            rows.append(("Success under varying damage", f"{figures['success']:.1%}"))
    return figures, table(rows)
