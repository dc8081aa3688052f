"""Disks on SFTP and S3 servers. `disks.locations` loads a service when a URL names it."""
