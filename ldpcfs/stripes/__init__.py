"""Stripes on disks: writing, reading, decoding and repairing them."""
