import os
import signal

import pytest

# Tests run side by side on few cores, and their networks are tiny.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def ctrl_c():
    """Presses Ctrl-C, which a run that a shell starts in the background would ignore."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, handler)
