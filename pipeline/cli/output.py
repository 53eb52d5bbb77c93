"""Printing that no name, credential or code page can upset."""

import sys

from pipeline.runtime.credentials import redact
from pipeline.runtime.progress import printable


def show(*lines: str, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    text = printable(redact("\n".join(lines)))
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
