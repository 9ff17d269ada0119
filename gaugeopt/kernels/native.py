"""Compiling a kernel that is written with `emitting`, and calling it without the GIL.

Each is compiled on its first call, for the types of those arguments. That takes a few hundredths
of a second, a tenth of what Numba would, and a later process loads it from disk.

The machine code takes the address of a record, and returns a double. A record is a row of 64-bit
words: each number, and each array's address and shape.

With ``NUMBA_BOUNDSCHECK=1``, which does the same for Numba, a kernel checks each index. One that is
out of range ends it before that access, and the call raises IndexError.
"""

import ctypes
import functools
import hashlib
import itertools
import os
import struct
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir

from gaugeopt.kernels import emitting, objects, sources
from gaugeopt.kernels.emitting import DOUBLE, INTEGER, SINGLE, Memory, Value
from reductions.arrays import Array

_ELEMENTS = {
    np.dtype(np.float32): SINGLE,
    np.dtype(np.float64): DOUBLE,
    np.dtype(np.uint32): ir.IntType(32),
    np.dtype(np.int64): INTEGER,
    np.dtype(np.uint64): INTEGER,
}
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)
_VIEW: Any = ctypes.c_char * 0
_lock = threading.Lock()
_unkept = itertools.count()
"""Numbers for code that no digest names, since the loader knows code by its name alone."""
checks_indices = os.environ.get("NUMBA_BOUNDSCHECK", "0") not in ("", "0")

Emitter = Callable[..., Value | None]
Kind = Hashable
"""An array's type and number of axes, the type of a number, or any other argument itself."""


class _Target:
    """This processor's compiler and loader. ``identity`` tells it from any other."""

    def __init__(self) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot list them on every platform.
            features = ""
        triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
        target = binding.Target.from_triple(triple)
        self._machine, owned = (
            target.create_target_machine(cpu, features, jit=True) for _ in range(2)
        )
        self._engine = binding.create_mcjit_compiler(binding.parse_assembly(""), owned)
        versions = llvmlite.__version__, binding.llvm_version_info, sys.version, np.__version__
        self.identity = triple, cpu, features, versions
        self.has_masks = "+avx512f" in features.split(",")

    def compiled(self, source: Any) -> bytes:
        source.triple, source.data_layout = self._machine.triple, str(self._machine.target_data)
        module = binding.parse_assembly(str(source))
        module.verify()
        tuning = binding.create_pipeline_tuning_options(1)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.loop_vectorization = False
        passes = binding.create_pass_builder(self._machine, tuning)
        passes.getModulePassManager().run(module, passes)
        return bytes(self._machine.emit_object(module))

    def address(self, code: bytes, name: str) -> int:
        self._engine.add_object_file(binding.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        return int(self._engine.get_function_address(name))


_target = functools.cache(_Target)


def has_masks() -> bool:
    """Return whether this processor has AVX-512, which writes part of a vector at no extra cost."""
    return _target().has_masks


def _emitted(function: Emitter, kinds: tuple[Kind, ...], is_checked: bool, name: str) -> Any:
    module, places = ir.Module(name), itertools.count()
    body = ir.Function(module, ir.FunctionType(DOUBLE, [INTEGER.as_pointer()]), name)
    code = ir.IRBuilder(body.append_basic_block())
    code.branch(start := body.append_basic_block())  # The first block holds the variables.
    code.position_at_end(start)

    def word(element: Any = INTEGER) -> Any:
        return code.bitcast(code.load(code.gep(body.args[0], [INTEGER(next(places))])), element)

    def argument(kind: Kind) -> Any:
        if isinstance(kind, tuple):
            address, *shape = (Value(word()) for _ in range(1 + kind[1]))
            return Memory.at(address, _ELEMENTS[kind[0]], *shape)
        return Value(word(INTEGER if kind is int else DOUBLE)) if kind in (int, float) else kind

    token = emitting.builder.set(code)
    report = emitting.report.set(
        code.inttoptr(word(), INTEGER.as_pointer()) if is_checked else None
    )
    try:
        result = function(*map(argument, kinds))
        code.ret(DOUBLE(0) if result is None else result.to(DOUBLE).ir)
    finally:
        emitting.report.reset(report)
        emitting.builder.reset(token)
    return module


def _format(kind: Kind) -> str:
    """Return the words that an argument takes in a record, in the letters of `struct`."""
    if isinstance(kind, tuple):
        return "Q" + "q" * kind[1]
    return "q" if kind is int else "d" if kind is float else ""


class _Version:
    """The machine code for one set of argument types. If it ``is_checked``, it takes a report."""

    def __init__(self, function: Emitter, kinds: tuple[Kind, ...], is_checked: bool) -> None:
        target, module = _target(), function.__module__
        digest = sources.digest() if module.startswith(f"{__package__}.") else None
        source = digest or next(_unkept), module, function.__qualname__
        key = repr((target.identity, source, kinds, is_checked))
        name = f"{function.__name__.strip('_')}_{hashlib.sha256(key.encode()).hexdigest()[:24]}"
        if not (digest and (code := objects.load(name))):
            code = target.compiled(_emitted(function, kinds, is_checked, name))
            if digest:
                objects.save(name, code)
        self.enter = _ENTRY(target.address(code, name))
        self.pack = struct.Struct("=" + "Q" * is_checked + "".join(map(_format, kinds))).pack


class _Report:
    """Where a checked kernel writes whether it has refused an index, and which."""

    def __init__(self, name: str) -> None:
        self._name, self.words = name, (ctypes.c_int64 * 2)()

    def raise_any(self) -> None:
        is_refused, index = self.words
        if is_refused:
            raise IndexError(f"The kernel {self._name} is out of range at index {index}.")


class Job(NamedTuple):
    """A call that is ready to run. It holds the ``arguments`` that its record points to."""

    enter: Callable[[bytes], float]
    record: bytes
    arguments: Any
    report: _Report | None

    def run(self) -> float:
        result = self.enter(self.record)
        if self.report:
            self.report.raise_any()
        return result


class Kernel:
    """A function that emits a kernel, turned into one that runs it and returns a float.

    It is cached on disk only if it lies in this package, whose sources the cache's names cover.
    An argument is a C-contiguous array, an integer or a float. Any other, such as None or a bool,
    is fixed at compile time. The caller answers for the shapes, the indices and what is written.
    """

    def __init__(self, function: Emitter) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._versions: dict[tuple[tuple[Kind, ...], bool], _Version] = {}

    def __call__(self, *arguments: Any) -> float:
        return self.job(*arguments).run()

    def job(self, *arguments: Any) -> Job:
        report = _Report(self._function.__name__) if checks_indices else None
        kinds: list[Kind] = []
        words: list[Any] = [ctypes.addressof(report.words)] if report else []
        kind: Any
        for argument in arguments:
            if (kind := type(argument)) is int or kind is float:
                words.append(argument)
            elif isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise ValueError(f"{self._function.__name__} takes only contiguous arrays.")
                kind = argument.dtype, argument.ndim
                words.append(_address(argument))
                words += argument.shape
            elif isinstance(argument, np.number):
                kind = int if isinstance(argument, np.integer) else float
                words.append(argument)
            else:
                kind = argument
            kinds.append(kind)
        key = tuple(kinds), report is not None
        version = self._versions.get(key) or self._compiled(key)
        return Job(version.enter, version.pack(*words), arguments, report)

    def _compiled(self, key: tuple[tuple[Kind, ...], bool]) -> _Version:
        with _lock:
            if key not in self._versions:
                self._versions[key] = _Version(self._function, *key)
        return self._versions[key]


def _address(array: Array) -> int:
    """Return where a contiguous array starts. A writable one's buffer says so the faster."""
    if array.flags.writeable:
        return ctypes.addressof(_VIEW.from_buffer(array))
    return int(array.ctypes.data)


if hasattr(os, "register_at_fork"):
    # A child must not inherit a compilation that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
