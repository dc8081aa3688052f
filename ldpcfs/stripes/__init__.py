"""Stripes on disks: writing, reading, decoding and mending them."""
