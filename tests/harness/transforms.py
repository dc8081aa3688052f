"""Running the simulator's tests on pools that compress, encrypt, or do both."""

import contextlib
import random
from functools import partial
from unittest import mock

from harness import pools
from harness.simulated import Machine
from ldpcfs.format import keys

PASSPHRASE = b"correct horse battery staple"
KINDS = ["compressed", "encrypted", "compressed and encrypted"]
LOCKED = {"passphrase": None, "may_stay_locked": True}
"""The settings for opening a pool without its key."""
_SIX_BITS = bytes(byte & 63 for byte in range(256))


class Mixed(random.Random):
    """Half of its byte strings shrink, by a quarter."""

    def randbytes(self, count):
        data = super().randbytes(count)
        return data.translate(_SIX_BITS) if self.random() < 0.5 else data


def text(length, seed=0):
    """It shrinks to less than half."""
    return random.Random(seed).randbytes(length).translate(b"secret!\n" * 32)


@contextlib.contextmanager
def transformed(kind):
    """New simulated pools are of this kind, and all are opened with the passphrase.

    Stretching it costs next to nothing, since a crash test does that hundreds of times.
    """
    environment, create = Machine.environment, pools.create_pool
    with contextlib.ExitStack() as stack:
        if "compressed" in kind:
            compressing = partial(create, compression="zstd")
            stack.enter_context(mock.patch.object(pools, "create_pool", compressing))
        if "encrypted" in kind:

            def with_key(machine, **settings):
                return environment(machine, **{"passphrase": PASSPHRASE} | settings)

            stack.enter_context(mock.patch.object(Machine, "environment", with_key))
            stack.enter_context(mock.patch.object(keys, "COST", keys.Cost(8, 1, 1)))
        yield
