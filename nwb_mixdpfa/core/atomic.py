"""Replace a file in one step, so that a crash or a full disk leaves the old file or the whole new one."""

import errno
import glob
import hashlib
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import InputError

if sys.platform != "win32":
    import fcntl

StrPath = str | os.PathLike[str]


def real_path(path: StrPath) -> Path:
    """The file that a path means. Writing there, and not over the name, keeps a symbolic link a link."""
    return Path(os.path.realpath(os.path.expanduser(path)))


def file_state(path: StrPath) -> tuple[int, int, int] | None:
    """A value that changes whenever the file does, or None if there is no file."""
    try:
        status = real_path(path).stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def check_writable(path: StrPath, *, overwrite: bool = False, size: int = 0) -> None:
    """Raise InputError unless a file of ``size`` bytes could be put at ``path`` now."""
    target = real_path(path)
    folder = target.parent
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not folder.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {folder}. Create it, or choose another place.")
        if file_state(target) is not None:
            if not target.is_file():
                raise InputError(f"{path} is not an ordinary file. Choose another name.")
            if not overwrite:
                raise InputError(
                    f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True)."
                )
            if not os.access(target, os.W_OK):
                raise InputError(f"{path} is read-only. Write to another file, or make this one writable.")
        _new_temporary(target).unlink(missing_ok=True)
        free = shutil.disk_usage(folder).free
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Choose another place.") from None
    if free < size:
        raise InputError(
            f"Writing {path} needs {size / 1e6:,.0f} MB, and its disk has {free / 1e6:,.0f} MB free. "
            "Free some space, or choose another place."
        )


@contextmanager
def replacing(path: StrPath, *, overwrite: bool = False) -> Iterator[Path]:
    """Give an empty temporary file that becomes ``path`` if the block ends without an error.

    Writers to one file take turns for the whole block, so a block may read the old file and build on it.
    """
    target = real_path(path)
    check_writable(path, overwrite=overwrite)
    with turn(target) as alone:
        if alone:
            for leftover in target.parent.glob(glob.escape(_hidden_name(target)) + ".*.partial"):
                with suppress(OSError):
                    leftover.unlink()  # from a writer that was killed
        before = file_state(target)
        check_writable(path, overwrite=overwrite)  # another writer may have been ahead of us
        temporary = _new_temporary(target, private=before is not None)
        try:
            yield temporary
            with open(temporary, "r+b") as file:
                os.fsync(file.fileno())
            if file_state(target) != before:
                raise OSError(f"Another program changed {path} while it was being written")
            if before is not None:
                _copy_permissions(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
        _sync_folder(target.parent)


@contextmanager
def unchanging(path: Path) -> Iterator[None]:
    """Keep HDF5 writers out of a file, by taking the lock that its readers take. Refuse one that has a writer."""
    with open(path, "rb") as file:
        try:
            _lock(file.fileno(), shared=True)
        except BlockingIOError:
            raise InputError(f"{path} is open for writing, here or in another program. Close it first.") from None
        yield


def _hidden_name(target: Path) -> str:
    """The start of the names of a file's lock and temporaries: short enough to fit beside the longest name."""
    return f".{target.name[:40]}.{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:8]}"


def _new_temporary(target: Path, *, private: bool = False) -> Path:
    temporary = target.with_name(f"{_hidden_name(target)}.{secrets.token_hex(4)}.partial")
    os.close(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666))
    return temporary


def _lock(descriptor: int, *, shared: bool = False) -> bool:
    """Wait for an exclusive lock, or try once for a shared one. False where the file system has no locks."""
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB if shared else fcntl.LOCK_EX)
    except OSError as error:
        if error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EBADF):
            return False
        raise
    return True


@contextmanager
def turn(target: Path) -> Iterator[bool]:
    """Wait until no other writer has ``target``. The system frees the lock of a process that is killed."""
    name = target.with_name(_hidden_name(target) + ".lock")
    while True:
        try:
            descriptor = os.open(name, os.O_RDWR | os.O_CREAT, 0o666)
        except PermissionError:  # another user's lock, in a folder that a lab shares
            descriptor = os.open(name, os.O_RDONLY | os.O_CREAT, 0o666)
        locked = True
        try:
            locked = _lock(descriptor)
            if locked and (file_state(name) or (None,))[0] != os.fstat(descriptor).st_ino:
                continue  # the writer before us removed this lock on leaving, so it guards nothing
            try:
                yield locked
            finally:
                if locked:  # before the lock is let go, so that the next writer sees that it is gone
                    with suppress(OSError):
                        name.unlink()
            return
        finally:
            os.close(descriptor)
            if not locked:  # Windows removes no file that is open
                with suppress(OSError):
                    name.unlink()


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    if sys.platform != "win32":
        for owner in (status.st_uid, -1):  # only root may give a file away, but a member may keep its group
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
                break
    try:
        shutil.copystat(old, new)  # the mode, and extended attributes, which hold access control lists
        os.utime(new)
    except OSError:
        if stat.S_IMODE(new.stat().st_mode) != stat.S_IMODE(status.st_mode):  # FAT and SMB have one fixed mode
            raise


def _sync_folder(folder: Path) -> None:
    """Make the new name survive a power cut, where the system lets a folder be synced."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
