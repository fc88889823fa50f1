"""The folder in which femvisco keeps files between commands."""

import os
from pathlib import Path


def cache_folder() -> Path:
    """The folder for compiled forms and for the record of written files. Anything in it may be deleted."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "femvisco"
