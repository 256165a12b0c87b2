"""Changes to folders that a running gateway uses."""

import shutil


def remove_in_use(folder):
    """Remove a folder in one step. `rmtree` alone fails if the gateway adds a file meanwhile."""
    shutil.rmtree(folder.rename(folder.with_name(f"{folder.name}-removed")), ignore_errors=True)
