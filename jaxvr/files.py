"""Writing a file so that a process which dies leaves the old one or the new one, and never a half."""

import contextlib
import glob
import os
import secrets
import stat
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]


def write_atomically(path: FilePath, content: bytes) -> None:
    """Write a draft beside the file, and then rename it. A file that was there keeps its permissions."""
    path = os.path.realpath(path)
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"{path} is not an ordinary file, so it will not be replaced.")
    old = os.stat(path) if os.path.exists(path) else None
    draft = f"{path}.{secrets.token_hex(4)}.part"
    # The draft of a private file must be private from the start.
    mode = 0o666 if old is None else 0o600
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, draft)
        os.replace(draft, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)


def remove_drafts(path: FilePath) -> None:
    """Delete what writers of this file left when they were killed."""
    for draft in glob.glob(f"{glob.escape(os.path.realpath(path))}.{'[0-9a-f]' * 8}.part"):
        with contextlib.suppress(OSError):
            os.remove(draft)


def _copy_permissions(old: os.stat_result, path: str) -> None:
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):  # only root may give a file away, but others may still keep its group
            with contextlib.suppress(OSError):
                os.chown(path, owner, old.st_gid)
                break
    os.chmod(path, stat.S_IMODE(old.st_mode))
