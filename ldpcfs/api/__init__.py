"""The public Python API: files in a pool, without FUSE."""
