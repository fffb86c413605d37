"""Write a file or a folder whole or not at all, and never over earlier work unless asked."""

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

StrPath = str | os.PathLike[str]
# The command line puts its own flag in the place of these words.
OVERWRITE_HINT = "or pass overwrite=True"

_DRAFT = ".draft-"
_NO_ROOM = {
    errno.ENOSPC: ("the disk is full", "free some space"),
    errno.EDQUOT: ("the disk quota is used up", "free some space"),
    errno.EFBIG: ("the size of a file is limited", "raise that limit"),
}


class DiskFull(OSError):
    """A write found no room. `filename` is the path as the user knows it."""

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}"


def no_room(error: BaseException | None) -> OSError | None:
    """The full disk behind an error. Writers such as matplotlib's fail anew as they clean up."""
    seen = []
    while error is not None and error not in seen:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            return error
        seen.append(error)
        error = error.__cause__ or error.__context__
    return None


@contextlib.contextmanager
def writing(path: StrPath, advice: str = "") -> Iterator[None]:
    """Let a write that fails within name `path`, where it would name a draft or nothing."""
    try:
        yield
    except DiskFull:
        raise
    except Exception as error:
        if (full := no_room(error)) is not None:
            raise _disk_full(full, path, advice) from error
        if isinstance(error, OSError) and _DRAFT in str(error.filename or _DRAFT):
            raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from error
        raise


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder, whose disk may be another than that of the user's output."""
    root, advice = tempfile.gettempdir(), "free some space for temporary files, or set TMPDIR"
    with writing(root, advice), tempfile.TemporaryDirectory() as folder:
        try:
            yield Path(folder)
        except DiskFull as error:  # it names a path that the user never chose
            raise _disk_full(error, root, advice) from error


def check_file(path: StrPath, overwrite: bool = False) -> Path:
    """Raise now, before long work, the OSError that writing this file would raise later."""
    target = _file_target(path, overwrite)
    check_writable(target.parent, path)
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
    check_writable(target.parent, path)
    return target


def check_writable(folder: StrPath, wanted: StrPath | None = None) -> None:
    """Raise unless files can be made in the folder, once it and its parents are created.

    A full disk is said of what is `wanted` there.
    """
    target = _real(folder)
    nearest = next(place for place in (target, *target.parents) if place.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file, not a folder")
    probe = nearest / f"{_DRAFT}{uuid.uuid4().hex}"
    try:
        with writing(wanted or folder):
            probe.write_bytes(b"\n")  # a full disk still takes an empty file
    except DiskFull:
        raise
    except OSError as error:
        raise PermissionError(f"cannot write in {nearest}: {error.strerror}") from None
    finally:
        with contextlib.suppress(OSError):
            probe.unlink()


def encodable(text: str) -> str:
    """Text with an escape for what UTF-8 cannot hold: the odd bytes of a file's name."""
    return text.encode(errors="backslashreplace").decode()


def write_file(path: StrPath, content: str | bytes, overwrite: bool = False) -> Path:
    """Write bytes, or text as UTF-8, atomically."""
    return write_files({path: content}, overwrite)[0]


def write_files(contents: Mapping[StrPath, str | bytes], overwrite: bool = False) -> list[Path]:
    """Files that belong together: none takes its place until the disk holds them all."""
    with contextlib.ExitStack() as stack:
        for path, content in contents.items():
            draft = stack.enter_context(atomic_file(path, overwrite))
            draft.write_bytes(encodable(content).encode() if isinstance(content, str) else content)
            _flush(draft)
    return list(map(Path, contents))


@contextlib.contextmanager
def atomic_file(path: StrPath, overwrite: bool = False) -> Iterator[Path]:
    """Yield a draft with the same suffix, which becomes `path` if the block ends without error."""
    target = check_file(path, overwrite)
    with _draft(path) as draft:
        yield draft
        _flush(draft)
        _file_target(path, overwrite)
        draft.replace(target)


@contextlib.contextmanager
def atomic_folder(path: StrPath, overwrite: bool = False) -> Iterator[Path]:
    """Yield an empty draft folder, which becomes `path` if the block ends without error.

    `overwrite` replaces the whole of the old folder, so the caller checks what that holds.
    """
    target = check_folder(path, overwrite)
    with _draft(path) as draft:
        draft.mkdir()
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            _flush(file)
        check_folder(path, overwrite)
        old = draft.with_name(uuid.uuid4().hex)
        try:
            if target.exists():
                target.rename(old)
            draft.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


@contextlib.contextmanager
def reserved(path: StrPath, size: int) -> Iterator[None]:
    """Meanwhile hold this many bytes of the disk that `path` will be written to."""
    with contextlib.ExitStack() as stack:
        with writing(path):
            draft = stack.enter_context(_hidden_folder(_real(path))) / "room"
            draft.write_bytes(os.urandom(size))  # a file system may compress anything else
            _flush(draft)
        yield


@contextlib.contextmanager
def _draft(path: StrPath) -> Iterator[Path]:
    target = _real(path)
    with writing(path), _hidden_folder(target) as folder:
        yield folder / f"new{target.suffix}"


@contextlib.contextmanager
def _hidden_folder(target: Path) -> Iterator[Path]:
    """It lies beside the target, since a rename is atomic only within one file system.

    Those that killed writes of the same target have left are removed.
    """
    prefix = f"{_DRAFT}{zlib.crc32(os.fsencode(target.name)):08x}-"
    left = list(target.parent.glob(f"{prefix}*"))
    own = target.with_name(f"{prefix}{uuid.uuid4().hex[:8]}{target.suffix}")
    try:
        own.mkdir(parents=True)
        for each in left:
            # The move comes first, so that a writer that is still alive fails as a whole.
            with contextlib.suppress(OSError):
                shutil.rmtree(each.rename(own / each.name))
        yield own
    finally:
        shutil.rmtree(own, ignore_errors=True)


def _file_target(path: StrPath, overwrite: bool) -> Path:
    target = _real(path)
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} already exists: choose another name, {OVERWRITE_HINT}")
    return target


def _disk_full(cause: OSError, path: StrPath, advice: str) -> DiskFull:
    why, remedy = _NO_ROOM[cause.errno or errno.ENOSPC]
    reason = f"cannot write, since {why}: {advice or f'{remedy}, or write elsewhere'}"
    return DiskFull(cause.errno, reason, os.fspath(path))


def _real(path: StrPath) -> Path:
    # Writing through a symbolic link keeps the link.
    return Path(path).expanduser().resolve()


def _flush(file: Path) -> None:
    with file.open("rb+") as stream:
        os.fsync(stream.fileno())
