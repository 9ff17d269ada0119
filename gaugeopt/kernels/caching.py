"""Numba's cache on disk, made to treat any damage as a miss."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _Checksummed(CompileResultCacheImpl):
    """Keeps a digest beside the machine code, since LLVM would load or run a damaged copy."""

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        payload = dumps(super().reduce(compiled))
        return hashlib.sha256(payload).digest(), payload

    def rebuild(self, target_context: Any, stored: tuple[bytes, bytes]) -> Any:
        digest, payload = stored
        if hashlib.sha256(payload).digest() != digest:
            return None
        return super().rebuild(target_context, pickle.loads(payload))


class RepairingCache(FunctionCache):
    """A cache that rewrites what it cannot read, and does without what it cannot write.

    Unpickling garbage can raise any exception, so all are caught. Compiling happens outside.
    """

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:  # Saving reads the index first, so start an empty one.
            with suppress(Exception):
                self.flush()
                super().save_overload(signature, compiled)
