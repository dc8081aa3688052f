"""What the tests and soaks share."""

import os

# After a plain `su`, even root lacks these, where `mkfs`, `losetup` and `fsfreeze` are.
os.environ["PATH"] += ":/usr/sbin:/sbin"
