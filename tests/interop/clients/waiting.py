"""Waiting for a condition, and for the workers that bring it about."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PATIENCE = 60


def until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.02)


@contextmanager
def worker(*arguments: str) -> Iterator[None]:
    """Runs `python -m arguments` beside these files, then kills it and its children."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    command = [sys.executable, "-m", *arguments]
    with subprocess.Popen(command, cwd=Path(__file__).parent, process_group=0) as child:
        try:
            yield
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
