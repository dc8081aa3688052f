"""The metadata on the disks: the replicated journal, its checkpoints, and recovery from them."""
