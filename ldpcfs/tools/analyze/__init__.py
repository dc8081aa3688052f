"""`ldpcfs analyze`. Help is built from these modules, so they load the mathematics only to run."""

import click

from .ensembles import array, coupled, mds
from .projections import mojette
from .repair import design, reliability
from .stripes import survival


@click.group(commands=[array, coupled, design, mds, mojette, reliability, survival])
def analyze() -> None:
    """Compute thresholds, reliability and the chance to survive damage."""
