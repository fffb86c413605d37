"""Write a file or a folder whole or not at all, and never over earlier work unless asked."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

StrPath = str | os.PathLike[str]
# The command line puts its own flag in the place of these words.
OVERWRITE_HINT = "or pass overwrite=True"


def check_file(path: StrPath, overwrite: bool = False) -> Path:
    """Raise now, before long work, the OSError that writing this file would raise later."""
    target = _real(path)
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists: choose another name, {OVERWRITE_HINT}")
    check_writable(target.parent)
    return target


def check_folder(path: StrPath, overwrite: bool = False) -> Path:
    """The same for a folder. An empty one holds no earlier work."""
    target = _real(path)
    if target.exists() and not target.is_dir():
        raise NotADirectoryError(f"{path} is a file, not a folder")
    if target.is_dir() and any(target.iterdir()) and not overwrite:
        raise FileExistsError(f"{path} already exists: choose another folder, {OVERWRITE_HINT}")
    if Path.cwd().is_relative_to(target):
        raise FileExistsError(f"{path} holds the current folder: choose a new folder inside it")
    check_writable(target.parent)
    return target


def check_writable(folder: StrPath) -> None:
    """Raise unless files can be made in the folder, once it and its parents are created."""
    target = _real(folder)
    nearest = next(place for place in (target, *target.parents) if place.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, not a folder")
    probe = _beside(nearest / "probe")
    try:
        probe.touch()
    except OSError as error:
        raise PermissionError(f"cannot write in {nearest}: {error.strerror}") from None
    probe.unlink()


def write_file(path: StrPath, content: str | bytes, overwrite: bool = False) -> Path:
    """Write bytes, or text as UTF-8, atomically."""
    with atomic_file(path, overwrite) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(path)


@contextlib.contextmanager
def atomic_file(path: StrPath, overwrite: bool = False) -> Iterator[Path]:
    """Yield a draft with the same suffix, which becomes `path` if the block ends without error."""
    target = check_file(path, overwrite)
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = _beside(target)
    try:
        yield draft
        _flush(draft)
        check_file(path, overwrite)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def atomic_folder(path: StrPath, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty draft folder, which becomes `path` if the block ends without error.

    `overwrite` replaces the whole of the old folder, so the caller checks what that holds.
    """
    target = check_folder(path, overwrite)
    draft, old = _beside(target), _beside(target)
    draft.mkdir(parents=True)
    try:
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            _flush(file)
        check_folder(path, overwrite)
        if target.exists():
            target.rename(old)
        draft.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)


def _real(path: StrPath) -> Path:
    # Writing through a symbolic link keeps the link.
    return Path(path).expanduser().resolve()


def _beside(target: Path) -> Path:
    # A rename is atomic only within one file system.
    return target.with_name(f".draft-{uuid.uuid4().hex[:12]}{target.suffix}")


def _flush(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())
