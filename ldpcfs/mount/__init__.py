"""Serving a pool through FUSE, and reaching the process that does."""
