"""Which sources the kernels in this process come from, so that the caches can tell."""

import hashlib
from pathlib import Path


def _read() -> str | None:
    try:
        texts = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(texts)).hexdigest() if texts else None


_AT_IMPORT = _read()


def digest() -> str | None:
    """Return a digest of this package's files, or None if they are missing or have changed.

    Its modules are imported at different times, so after an upgrade they may be of two versions.
    """
    return _AT_IMPORT if _read() == _AT_IMPORT else None
