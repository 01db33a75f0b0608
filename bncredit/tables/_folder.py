"""Output folders whose result is whole, or marked as unfinished until the next writer mends it.

A writer holds the folder's lock throughout, so whatever it finds in the work folder was left by
one that died. It writes the new files aside, then a plan, and only then moves the old files out
and the new ones in. While the plan exists the moves can be undone; deleting it completes the write.
"""

import errno
import hashlib
import json
import os
import secrets
import shutil
import sys
import time
from abc import abstractmethod
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

from bncredit._core.checks import list_names
from bncredit._core.display import Result
from bncredit._core.warnings import warn
from bncredit.errors import DataWarning, InputError, ReliabilityWarning
from bncredit.tables._write import _flush, _is_input, _naming, _refuse_input, _write

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Files: TypeAlias = Mapping[str, "pd.DataFrame | str | bytes | Figure"]
# For each kind of result in a folder, the SHA-256 of each of its files.
_Record: TypeAlias = dict[str, dict[str, str]]

RECORD = ".bncredit.json"
MARK = "UNFINISHED-bncredit.txt"
_LOCK = ".bncredit.lock"
_WORK = ".bncredit.tmp"
_LOCK_SECONDS = 600
_MARK_TEXT = (
    "bncredit is writing to this folder, or was stopped while it did, so files may be missing.\n"
    "The next bncredit command that uses the folder puts it back as it was and removes this note.\n"
)


class Saved(Result):
    """A result that a command writes as a folder."""

    _kind: ClassVar[str]  # the command's name, under which the folder records its files

    @abstractmethod
    def _files(self) -> dict[str, Any]:
        """Tables, figures and texts, by file name."""

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the tables and plots into `folder`, all or none, as its command's `--out` does."""
        write_folder(folder, self._files(), result=self._kind)


def write_folder(path: str | os.PathLike[str], files: Files, *, result: str | None = None) -> None:
    """Write several files into a folder, all or none. Writers to one folder take turns.

    Parameters
    ----------
    path
        The folder.
    files
        By file name: a table, text, bytes or a figure.
    result
        The kind of result that the files make up, such as "simulate". An earlier result of this
        kind, or one that would lose a file to this one, is removed whole. Without it, the files are
        merely added. Files that no result wrote are left alone either way.

    Notes
    -----
    The hidden file .bncredit.json lists each result's files and their SHA-256. A command's `--out`
    and a result's `save` keep the same rules:

    - If another kind of result shares no file name with this one, all of it stays. A warning says
      whether it stayed or went. A command that would remove a `run` report is refused.
    - A writer waits up to 600 s for its turn. A disk without file locks gets a warning.
    - After a full disk, Ctrl-C or a file held open by Excel, the earlier result stays.
    - After a kill, the folder holds one whole result, or else UNFINISHED-bncredit.txt. The next
      command that reads or writes there then puts the earlier result back.
    - Your own files stay, unless one has the name of a new output. They include a `--to` file, an
      earlier output that you edited or that the command reads, and any file that is not listed.

    Examples
    --------
    >>> from pathlib import Path
    >>> from bncredit.tables import write_folder
    >>> write_folder("out", {"old.txt": "first"}, result="notes")
    >>> write_folder("out", {"new.txt": "second"}, result="notes")
    >>> [path.name for path in Path("out").glob("*.txt")]
    ['new.txt']
    """
    write_result(path, files, result, {})


def write_result(
    path: str | os.PathLike[str], files: Files, result: str | None, extra: Files
) -> None:
    """`write_folder`, with `extra` files that arrive with the result but belong to the user."""
    given = Path(path).expanduser()
    folder = given.resolve()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output must be a folder; {path} is a file")
    contents = {**files, **extra}
    for name in contents:
        if not _is_name(name) or (folder / name).is_dir():
            raise InputError(f"cannot write {name!r} in {path}: it is a folder or a path")
        if name in (RECORD, MARK, _LOCK, _WORK):
            raise InputError(f"cannot write {name!r} in {path}: the name is reserved")
        _refuse_input(given / name)
    new = folder / _WORK / "new"
    with _naming(given), _turn(folder, given):
        record = _read_record(folder) if result else {}
        if result:
            _spare_report(given, files, result, record)
        new.mkdir(parents=True)
        for name, content in contents.items():
            _write(content, new / name)
        stale: list[str] = []
        notes: list[str] = []
        if result:
            record, stale, notes = _superseded(given, contents, result, record)
            record[result] = {name: _digest(new / name) for name in files}
            _write(json.dumps(record, indent=1, sort_keys=True) + "\n", new / RECORD)
        _swap(folder, [*contents, RECORD] if result else [*contents], stale)
    for note in notes:
        warn(DataWarning(note))


def check_writable(path: str | os.PathLike[str], *, is_folder: bool) -> None:
    """Refuse before the work a file or a folder that could not be written after it. This tries
    it, and leaves nothing behind."""
    given = Path(path).expanduser()
    made: list[Path] = []
    try:
        target = given.resolve()
        if not is_folder and target.is_dir():
            raise InputError(f"the output must be a file; {path} is a folder")
        if is_folder and target.exists() and not target.is_dir():
            raise InputError(f"the output must be a folder; {path} is a file")
        if not is_folder:
            _refuse_input(given)
            if given.exists() and not given.is_file():
                return  # a pipe or a device
        folder = target if is_folder else target.parent
        for level in reversed((folder, *folder.parents)):
            if not level.exists():
                level.mkdir(exist_ok=True)
                made.append(level)
            elif not level.is_dir():
                raise InputError(f"cannot write {path}: {level} is a file, not a folder")
        # On Windows, tempfile takes a refusal for a clash of names and tries on and on.
        probe = folder / f".bncredit.{secrets.token_hex(8)}.tmp"
        probe.touch(exist_ok=False)
        probe.unlink()
        target.exists()  # which fails for a name that is too long, now that its folder is there
    except (OSError, RuntimeError, ValueError) as error:  # also a loop of links, and a NUL
        if isinstance(error, InputError):
            raise
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from error
    finally:
        for level in reversed(made):
            with suppress(OSError):
                level.rmdir()


def mend_folder(folder: Path) -> None:
    """Before reading from an unfinished folder, wait for its writer or undo what a dead one did."""
    if os.path.exists(folder / MARK):
        with _naming(folder), _turn(folder.resolve(), folder):
            pass


def _spare_report(folder: Path, names: Collection[str], result: str, record: _Record) -> None:
    if result != "run" and (folder / "run.json").exists():
        own = record.get(result, {})
        if taken := [name for name in names if name not in own and (folder / name).exists()]:
            raise InputError(
                f"{folder} holds a run's report, whose {taken[0]} this would replace; "
                "write to another folder"
            )


def _superseded(
    folder: Path, names: Collection[str], result: str, record: _Record
) -> tuple[_Record, list[str], list[str]]:
    """The results that stay, the files that go without a successor, and what to tell the user."""
    staying, stale, notes = {}, [], []
    for kind, digests in record.items():
        present = [name for name in digests if (folder / name).is_file()]
        if not present:
            continue
        if kind != result and not any(name in names for name in present):
            staying[kind] = digests
            notes.append(f"{folder} also holds an earlier result of {kind}: {list_names(present)}")
            continue
        left = [name for name in present if name not in names]
        kept = [n for n in left if _is_input(folder / n) or _digest(folder / n) != digests[n]]
        stale += [name for name in left if name not in kept]
        if kind != result:
            notes.append(f"this replaced the result of {kind} in {folder}, as they share a file")
        if kept:
            notes.append(
                f"{folder} keeps what you edited or used as input from an earlier result of "
                f"{kind}: {list_names(kept)}"
            )
    return staying, stale, notes


def _read_record(folder: Path) -> _Record:
    try:
        record = json.loads((folder / RECORD).read_bytes())
        return {
            kind: {name: digest for name, digest in digests.items() if _is_name(name)}
            for kind, digests in record.items()
        }
    except FileNotFoundError:
        return {}
    except (ValueError, AttributeError):
        warn(DataWarning(f"{folder / RECORD} is damaged, so an earlier result's files may remain"))
        return {}


def _swap(folder: Path, names: list[str], stale: list[str]) -> None:
    """All old files leave before a new one arrives, so not even an unfinished folder is mixed."""
    work = folder / _WORK
    for name in names:
        _flush(work / "new" / name)
        if (folder / name).exists():
            shutil.copymode(folder / name, work / "new" / name)
    (work / "old").mkdir()
    _write(_MARK_TEXT, folder / MARK)
    _write(json.dumps(names), work / "draft")
    _flush(work / "draft")
    os.replace(work / "draft", work / "plan")
    _flush_folders(work / "new", work, folder)
    for name in (*stale, *names):
        if os.path.lexists(folder / name):
            os.replace(folder / name, work / "old" / name)
    for name in names:
        os.replace(work / "new" / name, folder / name)
    _flush_folders(folder)
    (work / "plan").unlink()


def _tidy(folder: Path) -> bool:
    """Undo the moves of an unfinished write, if any, and clear up. Safe to stop and repeat."""
    work = folder / _WORK
    unfinished = (work / "plan").exists() and not work.is_symlink()
    if unfinished:
        for name in filter(_is_name, json.loads((work / "plan").read_bytes())):
            if not (work / "new" / name).exists():
                (folder / name).unlink(missing_ok=True)
                (work / "new" / name).touch()  # so that a repeat spares the old file
        for old in list((work / "old").iterdir()):
            os.replace(old, folder / old.name)
        _flush_folders(folder)
        (work / "plan").unlink()
    (folder / MARK).unlink(missing_ok=True)
    shutil.rmtree(work, ignore_errors=True)
    return unfinished


@contextmanager
def _turn(folder: Path, shown: Path) -> Iterator[None]:
    """Be the only writer of a mended folder, and leave it whole however the block ends."""
    created = not folder.exists()
    try:
        with _locked(folder, shown):
            if _tidy(folder):
                warn(DataWarning(f"a write to {shown} was cut short, and has now been undone"))
            try:
                if created:
                    _write(_MARK_TEXT, folder / MARK)
                yield
            finally:
                _tidy(folder)
    except BaseException:
        if created:
            with suppress(OSError):
                folder.rmdir()
        raise


@contextmanager
def _locked(folder: Path, shown: Path) -> Iterator[None]:
    """The system drops this lock when its process dies. Unlike filelock's, it leaves no file."""
    path, deadline = folder / _LOCK, time.monotonic() + _LOCK_SECONDS
    while (handle := _try_lock(path)) is None:
        if time.monotonic() > deadline:
            raise InputError(f"another command has been writing to {shown} for {_LOCK_SECONDS} s")
        time.sleep(0.02)
    try:
        yield
    finally:
        # Windows deletes only a file that nobody has open. Elsewhere it must go while still locked.
        if sys.platform == "win32":
            os.close(handle)
        with suppress(OSError):
            path.unlink()
        if sys.platform != "win32":
            os.close(handle)


def _try_lock(path: Path) -> int | None:
    path.parent.mkdir(parents=True, exist_ok=True)
    handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        # The last holder may have deleted the file since it was opened.
        if os.path.samestat(os.fstat(handle), path.stat()):
            return handle
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT, errno.ESTALE):
            message = f"{path.parent} cannot be locked ({error.strerror})"
            warn(ReliabilityWarning(f"{message}, so let only one command at a time write there"))
            return handle
    os.close(handle)
    return None


def _is_name(name: str) -> bool:
    return Path(name).name == name and name not in ("", "..")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _flush_folders(*folders: Path) -> None:
    """Keep the order of the steps through a power cut, where the system lets a folder be opened."""
    for folder in folders:
        with suppress(OSError):
            handle = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(handle)
            finally:
                os.close(handle)
