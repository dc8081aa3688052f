"""`ldpcfs analyze`. Help is built from these modules, so they load the mathematics only to run."""

import click

from ..groups import Group
from .ensembles import array, coupled, mds
from .projections import mojette
from .repair import design, reliability
from .risk import risk
from .stripes import survival


@click.group(
    cls=Group, commands=[array, coupled, design, mds, mojette, reliability, risk, survival]
)
def analyze() -> None:
    """Compute thresholds, reliability and the chance to survive damage."""
