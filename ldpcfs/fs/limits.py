"""The limits of a filesystem. docs/filesystem.md gives the errno of each."""

NAME_BYTES = 255
SYMLINK_BYTES = 4095
LINKS = 65000
FILE_BYTES = 1 << 60
ATTRIBUTE_NAME_BYTES = 255
ATTRIBUTE_VALUE_BYTES = 64 << 10
ATTRIBUTE_LIST_BYTES = 64 << 10
ATTRIBUTE_BYTES_PER_FILE = 1 << 20
TIME_NS = (1 << 63) - 1
