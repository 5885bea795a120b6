"""Seeing Ctrl-C from XLA's threads.

Python raises ``KeyboardInterrupt`` in the main thread alone, and only when that runs Python code.
During a compiled run it waits in C++, while XLA may call the host from another thread. That one can
still read the byte that Python's handler writes to the wakeup socket.
"""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_WATCHED: list[socket.socket] = []
MOST_SIGNALS = 4096  # that are looked at


@contextmanager
def watching() -> Iterator[None]:
    """Note the signals that arrive, unless the user handles Ctrl-C in another way."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno())
        _WATCHED.append(reader)
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            _WATCHED.remove(reader)
            with suppress(OSError):  # an event loop may have been listening
                os.write(earlier, reader.recv(MOST_SIGNALS))


def raise_if_interrupted() -> None:
    for reader in _WATCHED:
        with suppress(OSError):  # no signal has come
            if signal.SIGINT in reader.recv(MOST_SIGNALS, socket.MSG_PEEK):
                raise KeyboardInterrupt
