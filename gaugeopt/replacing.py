"""Replacing a file in one step, without opening it to anyone new."""

import errno
import os
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_NEW_FILE = 0o666
"""What `open` asks for. The umask narrows it."""
_OWNER_ONLY = stat.S_IRUSR | stat.S_IWUSR
_ACCESS_LIST = "system.posix_acl_access"


def replaceable(path: str | os.PathLike[str]) -> Path:
    """Return the file that a path leads to, or raise `OSError` if it must not be replaced.

    A rename asks only the folder, and would put a file in the place of anything.
    """
    name = os.fsdecode(path)

    def refusal(code: int, cause: str) -> OSError:
        return OSError(code, cause, name)

    if os.path.isdir(name) or os.path.basename(name) in ("", os.curdir, os.pardir):
        raise refusal(errno.EISDIR, "the path names a folder, not a file")
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(os.stat(name).st_mode):
            raise refusal(errno.EINVAL, "it is a pipe, a socket or a device, not a regular file")
        if not os.access(name, os.W_OK):
            raise refusal(errno.EACCES, "the file is read-only")
    target = Path(os.path.realpath(name))
    if not target.parent.is_dir():
        raise refusal(errno.ENOENT, "its folder does not exist")
    if not os.access(target.parent, os.W_OK):
        raise refusal(errno.EACCES, "its folder is read-only")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that takes the place and permissions of ``path`` if the block succeeds."""
    target = replaceable(path)
    old = target.stat() if os.name == "posix" and target.exists() else None
    mode = _NEW_FILE if old is None else old.st_mode & _OWNER_ONLY
    scratch = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(scratch, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            yield file
            file.flush()
            if old is not None:
                # A file system that refuses leaves the file to its owner alone.
                with suppress(OSError):
                    _copy_permissions(target, old, file.fileno())
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _copy_permissions(source: Path, old: os.stat_result, descriptor: int) -> None:
    """Copy the group and the owner first, since they decide whom the mode lets in."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode, access_list = stat.S_IMODE(old.st_mode), _access_list(source)
    if os.fstat(descriptor).st_gid != old.st_gid:
        # Anyone may have moved between the group and the others, so both get what both had.
        shared = 0 if access_list else mode & (mode >> 3) & stat.S_IRWXO
        mode, access_list = mode & stat.S_IRWXU | shared << 3 | shared, None
    if sys.platform == "linux":
        if access_list:
            os.setxattr(descriptor, _ACCESS_LIST, access_list)
        elif _access_list(descriptor):  # It came from the folder's default.
            os.removexattr(descriptor, _ACCESS_LIST)
    os.fchmod(descriptor, mode)


def _access_list(file: Path | int) -> bytes | None:
    if sys.platform == "linux":
        with suppress(OSError):
            return os.getxattr(file, _ACCESS_LIST)
    return None
