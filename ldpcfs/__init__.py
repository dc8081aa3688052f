"""A filesystem that spreads files over several disks with an erasure code."""
