"""Metadata: the working copy in SQLite, and its replicated journal and checkpoints."""
