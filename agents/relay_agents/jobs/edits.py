"""Tell which of the user's files a run depends on, and whether they have been edited since."""

import contextlib
import functools
import hashlib
import os
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from relay_agents.jobs.user_code import loaded_files
from relay_gym.support.origins import is_users

Digests = dict[Path, str]

# The user's code that this process has run while `watching`, as it was at that moment. What the
# process wrote itself, as PyTorch does in a temporary folder, is no input, and has no digest.
_RAN: dict[Path, str | None] = {}
_WATCHING = threading.Event()


def digest_of(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def edited(then: Digests) -> list[Path]:
    """The files that no longer have these digests."""
    return [file for file in then if not os.path.isfile(file) or digest_of(file) != then[file]]


def complaint(files: Iterable[Path]) -> str:
    return (
        f"{', '.join(file.name for file in files)} changed while the job ran, so this run is not "
        "kept: undo the change and resume, or run the job again with the files as they are now"
    )


@contextlib.contextmanager
def watching() -> Iterator[Digests]:
    """Afterwards it holds the user's code that ran: imported by any means, or run from its path."""
    _listen()
    # A module that is still loaded from an earlier run serves this one without running again.
    for file in _RAN.keys() - loaded_files().values():
        del _RAN[file]
    ran: Digests = {}
    _WATCHING.set()
    try:
        yield ran
    finally:
        _WATCHING.clear()
    ran |= {file: digest for file, digest in _RAN.items() if digest}


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so one serves every run of the process."""

    def hear(event: str, details: tuple[Any, ...]) -> None:
        if event not in ("open", "exec", "import") or not _WATCHING.is_set():
            return
        if event == "open":
            name, _, flags = details
            if flags & os.O_CREAT and str(name).endswith(".py") and not os.path.exists(name):
                _RAN.setdefault(Path(name).absolute(), None)
            return
        # Of imports, only that of a compiled extension names its file. The others lead to "exec".
        name = getattr(details[0], "co_filename", None) if event == "exec" else details[1]
        if name and os.path.isfile(name) and is_users(file := Path(name).absolute()):
            _RAN.setdefault(file, digest_of(file))

    sys.addaudithook(hear)
