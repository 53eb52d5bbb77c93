"""Where files are: the package's own, and those that users name."""

import os
from pathlib import Path

from pipeline.errors import InputError


def conf_dir() -> Path:
    """The configuration folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    packaged = package / "conf"
    return packaged if packaged.is_dir() else package.parent / "conf"


def expanded(path: str | os.PathLike[str]) -> Path:
    try:
        return Path(path).expanduser()
    except RuntimeError:
        raise InputError(f"{path} starts with a home folder that does not exist. Check the user's name.") from None
