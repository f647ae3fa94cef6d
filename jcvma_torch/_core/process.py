"""Whether this process is a forked copy of the one that imported the package."""

import os

_IMPORTED_IN = os.getpid()


def was_forked() -> bool:
    return os.getpid() != _IMPORTED_IN
