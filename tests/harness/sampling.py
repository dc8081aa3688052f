"""The longest sweeps take samples in the suite. `scripts/soak exhaustive` runs them whole."""

import os

EXHAUSTIVE = bool(os.environ.get("LDPCFS_EXHAUSTIVE"))


def stride(sampled):
    return 1 if EXHAUSTIVE else sampled


def either(sampled, whole):
    return whole if EXHAUSTIVE else sampled
