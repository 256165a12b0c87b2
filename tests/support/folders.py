"""Changes to folders that a running gateway uses."""

import os
import shutil


def rewrite_in_secret(file, data):
    """Give a file other bytes in place, and keep its size and its time of modification."""
    before = file.stat()
    assert len(data) == before.st_size
    with file.open("r+b") as opened:
        opened.write(data)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def remove_in_use(folder):
    """Remove a folder in one step. `rmtree` alone fails if the gateway adds a file meanwhile."""
    shutil.rmtree(folder.rename(folder.with_name(f"{folder.name}-removed")), ignore_errors=True)
