"""Files and directories over the store. Inode-based, and usable without a mount."""
