"""The working copy of the metadata, in SQLite. All SQL is here. The caller serialises all use."""
