"""The bytes on a disk, as docs/format.md specifies them. No I/O."""
