"""The matrix of archives. `make test` takes only the first of each list, and `make slow` the rest."""

import pytest


def archive_kinds(first, *others):
    """Return the parameters of a test that runs against several kinds of archive."""
    return [first, *(pytest.param(kind, marks=pytest.mark.slow) for kind in others)]
