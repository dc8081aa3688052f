"""The Unix socket through which commands reach the process that owns a pool."""
