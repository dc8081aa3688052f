"""Which disks make up a pool, where they are, and what state each is in."""
