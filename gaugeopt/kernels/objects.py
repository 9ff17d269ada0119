"""Machine code on disk, so that a later process need not compile it. Any damage is a miss."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_DIGEST = hashlib.sha256().digest_size


def _folders() -> Iterator[Path]:
    """Yield the places to try. They follow Numba's, so that one setting moves both caches."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "gaugeopt")
        return
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):  # There is no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gaugeopt")


def sealed(label: str, code: bytes) -> bytes:
    """Return code behind a checksum, which also covers a label that says what the code is for."""
    return hashlib.sha256(label.encode() + code).digest() + code


def unsealed(label: str, stored: bytes) -> bytes | None:
    """Return the code, unless it is damaged or was sealed under another label."""
    return stored[_DIGEST:] if stored == sealed(label, stored[_DIGEST:]) else None


@contextmanager
def draft_in(folder: Path) -> Iterator[Path]:
    """Yield a new empty file, which is removed unless it is renamed. Raise OSError if none can be.

    On Windows, `tempfile` takes a refusal for a clash of names, and tries two billion others.
    """
    folder.mkdir(parents=True, exist_ok=True)
    (draft := folder / f"{uuid.uuid4().hex}.tmp").touch(exist_ok=False)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def load(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            if code := unsealed(name, (folder / f"{name}.o").read_bytes()):
                return code
    return None


def save(name: str, code: bytes) -> None:
    """Write to the first folder that allows it, in one step, or else nowhere."""
    for folder in _folders():
        with suppress(OSError), draft_in(folder) as draft:
            draft.write_bytes(sealed(name, code))
            draft.replace(folder / f"{name}.o")
            return
