"""Keeps Ctrl-C out of numba's return path.

A signal that arrives during a kernel is handled in the next Python frame. If the kernel returns a
record, that is the frame in which numba builds it, and an exception there crashes the process. So
does one in a callback from LLVM, while a kernel is loaded.
"""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_RETRY_SECONDS = 0.005
_CALLBACKS = "_numba_unpickle", "_raw_object_cache"


def _is_called_from_c(frame: FrameType | None) -> bool:
    if frame is not None and frame.f_globals.get("__name__", "").startswith("namedtuple_"):
        return True
    while frame is not None and not frame.f_code.co_name.startswith(_CALLBACKS):
        frame = frame.f_back
    return frame is not None


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """An interrupt that comes at such a moment is sent again a little later."""
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: FrameType | None) -> None:
        if _is_called_from_c(frame):
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            usual(number, frame)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
