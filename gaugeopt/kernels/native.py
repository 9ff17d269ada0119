"""Compiling a kernel that is written with `emitting`, and calling it without the GIL.

Each is compiled on its first call, for the types of those arguments. That takes a few hundredths
of a second, a tenth of what Numba would, and a later process loads it from disk.

The machine code takes the address of a record, and returns a double. A record is a row of 64-bit
words: the code's own address, then each number, and the address of each array's object.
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
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir

from gaugeopt.kernels import emitting, objects
from gaugeopt.kernels.emitting import DOUBLE, INTEGER, SINGLE, Memory, Value

_ELEMENTS = {
    np.dtype(np.float32): SINGLE,
    np.dtype(np.float64): DOUBLE,
    np.dtype(np.uint32): ir.IntType(32),
    np.dtype(np.int64): INTEGER,
    np.dtype(np.uint64): INTEGER,
}
_DATA, _SHAPE = 0, 2
"""The words of NumPy's PyArrayObject after its header. Reading them from Python takes longer than
most kernels."""
_ENTRY = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_char_p)
_lock = threading.Lock()

Emitter = Callable[..., Value | None]
Kind = Hashable
"""An array's type and number of axes, the type of a number, or any other argument itself."""


class _Target:
    """This processor's compiler and loader. ``identity`` covers all that the code depends on."""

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
        sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
        facts = triple, cpu, features, llvmlite.__version__, sys.version, np.__version__
        self.identity = hashlib.sha256(b"".join([repr(facts).encode(), *sources])).hexdigest()
        self.can_keep, self.has_masks = bool(sources), "+avx512f" in features.split(",")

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


def _emitted(function: Emitter, kinds: tuple[Kind, ...], name: str) -> Any:
    module, places = ir.Module(name), itertools.count(1)
    body = ir.Function(module, ir.FunctionType(DOUBLE, [INTEGER.as_pointer()]), name)
    code = ir.IRBuilder(body.append_basic_block())
    code.branch(start := body.append_basic_block())  # The first block holds the variables.
    code.position_at_end(start)

    def word(element: Any = INTEGER) -> Any:
        return code.bitcast(code.load(code.gep(body.args[0], [INTEGER(next(places))])), element)

    def argument(kind: Kind) -> Any:
        if isinstance(kind, tuple):
            fields = Memory.at(Value(word()) + object.__basicsize__, INTEGER)
            data, shape = (
                Memory.at(fields[_DATA], _ELEMENTS[kind[0]]),
                Memory.at(fields[_SHAPE], INTEGER),
            )
            return replace(data, shape=tuple(shape[axis] for axis in range(kind[1])))
        return Value(word(INTEGER if kind is int else DOUBLE)) if kind in (int, float) else kind

    token = emitting.builder.set(code)
    try:
        result = function(*map(argument, kinds))
        code.ret(DOUBLE(0) if result is None else result.to(DOUBLE).ir)
    finally:
        emitting.builder.reset(token)
    return module


class _Version:
    """The machine code for one set of argument types."""

    def __init__(self, function: Emitter, kinds: tuple[Kind, ...]) -> None:
        target = _target()
        key = repr((target.identity, function.__module__, kinds))
        name = f"{function.__name__.strip('_')}_{hashlib.sha256(key.encode()).hexdigest()[:24]}"
        if not (target.can_keep and (code := objects.load(name))):
            code = target.compiled(_emitted(function, kinds, name))
            if target.can_keep:
                objects.save(name, code)
        words = ("d" if k is float else "q" for k in kinds if k in (int, float) or type(k) is tuple)
        self.address = target.address(code, name)
        self.enter, self.pack = _ENTRY(self.address), struct.Struct("=q" + "".join(words)).pack


class Job(NamedTuple):
    """A call that is ready to run. It holds the ``arguments`` that its record points to."""

    enter: Callable[[bytes], float]
    record: bytes
    arguments: Any

    def run(self) -> float:
        return self.enter(self.record)


class Kernel:
    """A function that emits a kernel, turned into one that runs it and returns a float.

    It must lie in this package, whose sources the cache's names cover.
    An argument is a C-contiguous array, an integer or a float. Any other, such as None or a bool,
    is fixed at compile time. The caller answers for the shapes, the indices and what is written.
    """

    def __init__(self, function: Emitter) -> None:
        self._function, self.__doc__ = function, function.__doc__
        self._versions: dict[tuple[Kind, ...], _Version] = {}

    def __call__(self, *arguments: Any) -> float:
        return self.job(*arguments).run()

    def job(self, *arguments: Any) -> Job:
        kinds: list[Kind] = []
        words: list[Any] = []
        kind: Any
        for argument in arguments:
            if (kind := type(argument)) is int or kind is float:
                words.append(argument)
            elif isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise ValueError(f"{self._function.__name__} takes only contiguous arrays.")
                kind = argument.dtype, argument.ndim
                words.append(id(argument))
            elif isinstance(argument, np.number):
                kind = int if isinstance(argument, np.integer) else float
                words.append(argument)
            else:
                kind = argument
            kinds.append(kind)
        version = self._versions.get(key := tuple(kinds)) or self._compiled(key)
        return Job(version.enter, version.pack(version.address, *words), arguments)

    def _compiled(self, kinds: tuple[Kind, ...]) -> _Version:
        with _lock:
            if kinds not in self._versions:
                self._versions[kinds] = _Version(self._function, kinds)
        return self._versions[kinds]


if hasattr(os, "register_at_fork"):
    # A child must not inherit a compilation that is half done.
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
