"""Machine code on disk, so that a later process need not compile it. Any damage is a miss."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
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


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def load(name: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / f"{name}.o").read_bytes()
            if stored[:_DIGEST] == _checksum(name, stored[_DIGEST:]):
                return stored[_DIGEST:]
    return None


def save(name: str, code: bytes) -> None:
    """Write to the first folder that allows it, in one step, or else nowhere."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as own:
                (draft := Path(own, name)).write_bytes(_checksum(name, code) + code)
                draft.replace(folder / f"{name}.o")
            return
