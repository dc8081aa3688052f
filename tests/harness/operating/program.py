"""A user's program: writes files through the public API, and says how far it has got.

The soak runs it with the Python of the install that is under test.
"""

import json
import os
import random
import sys

import ldpcfs


def say(word):
    os.write(progress, f"{word}\n".encode())


def work(volume):
    for path, mode, offset, size, seed, syncs in plan["writes"]:
        data = random.Random(seed).randbytes(size)
        say("writing")
        with volume.open(path, mode) as file:
            file.seek(offset)
            file.write(data)
        say("written")
        if syncs:
            volume.sync()
            say("synced")


plan = json.loads(sys.argv[1])
progress = os.open(plan["progress"], os.O_WRONLY | os.O_APPEND)
try:
    with ldpcfs.open_pool(plan["names"], write=True, key_file=plan["key_file"]) as volume:
        try:
            work(volume)
        except KeyboardInterrupt:
            if not plan["carries_on"]:
                raise
    say("synced")
    os._exit(0)  # All is durable, and nothing more may be needed.
except KeyboardInterrupt:
    sys.exit("Interrupted.")
except (ldpcfs.PoolError, OSError) as error:
    sys.exit(f"Refused: {error}")
