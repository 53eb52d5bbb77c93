"""Where the files that ship with the package are."""

from pathlib import Path


def conf_dir() -> Path:
    """The configuration folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parent
    packaged = package / "conf"
    return packaged if packaged.is_dir() else package.parent / "conf"
