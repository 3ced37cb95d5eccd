"""The format on disk, and the system calls that read and write it."""
