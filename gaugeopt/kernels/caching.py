"""Numba's cache on disk, made to treat damaged, stale or foreign code as a miss."""

import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

from gaugeopt.kernels import objects, sources


class _Probing:
    """Makes one of Numba's locators try its folder without `tempfile`."""

    get_cache_path: Callable[[], str]

    def ensure_cache_path(self) -> None:
        with objects.draft_in(Path(self.get_cache_path())):
            pass


class _Located(CompileResultCacheImpl):
    _locator_classes = tuple(
        type(own.__name__, (_Probing, own), {}) for own in CompileResultCacheImpl._locator_classes
    )


class _SealedFiles(IndexDataCacheFile):
    """Seals code under all that it depends on, since LLVM would run whatever a file holds.

    The index is no proof: two processes that write at once can give one file number to two keys.
    """

    def __init__(self, folder: str, name: str, stamp: Any) -> None:
        super().__init__(folder, name, stamp)
        self._label = repr((name, stamp))

    def save(self, key: Any, data: Any) -> None:
        super().save(key, objects.sealed(self._label + repr(key), dumps(data)))

    def load(self, key: Any) -> Any:
        code = objects.unsealed(self._label + repr(key), super().load(key) or b"")
        return pickle.loads(code) if code else None


class _RepairingCache(FunctionCache):
    """A cache that rewrites what it cannot read, and does without what it cannot write.

    Unpickling garbage can raise any exception, so all are caught. Compiling happens outside.
    """

    _impl_class = _Located

    def __init__(self, function: Callable[..., Any], digest: str) -> None:
        super().__init__(function)
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        stamp = self._impl.locator.get_source_stamp(), digest, versions
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba's own covers the types and the processor, but not whether indices are checked."""
        return super()._index_key(signature, codegen), bool(numba.config.BOUNDSCHECK)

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


def enable_caching(dispatcher: Any) -> None:
    """Keep a Numba function's machine code on disk, if any folder can hold it."""
    if digest := sources.digest():
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _RepairingCache(dispatcher.py_func, digest)
