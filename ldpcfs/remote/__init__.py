"""Disks on SFTP and S3 servers. `disks.locations` loads a service when a URL names it."""

import warnings

# Merely importing asyncssh prints this, whatever keys are used.
warnings.filterwarnings("ignore", "DSA is deprecated", module="asyncssh")
