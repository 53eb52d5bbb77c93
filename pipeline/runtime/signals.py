"""SIGTERM as an orderly stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NoReturn


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived. Whatever cleans up after Ctrl-C cleans up after this."""

    exit_status = 128 + signal.SIGTERM


@contextmanager
def unwind_on_sigterm() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM. Does nothing off the main thread, which alone gets signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)


def _terminate(number: int, frame: FrameType | None) -> NoReturn:
    raise Terminated
