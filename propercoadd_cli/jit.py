"""How the per-pixel loops are compiled: cached on disk, free of the GIL, and true to NaN."""

import os
import re
import tempfile
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., object])

# All of LLVM's fast-math but the promise that NaN and infinity never occur.
_FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
_OPTIONS: dict[str, Any] = {
    "fastmath": _FAST_MATH,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Otherwise each caller holds a copy of its own, rounded in its own way, and all use the one that is loaded first.
    # The last bits would then depend on the order of tasks, and on whether the code was compiled or loaded.
    "forceinline": True,
}
_NEWEST_TRIED = 0, 68  # of numba, with _QuickCache; a later one loads code in its own way, 0.4 s slower
_PACKAGE = Path(__file__).parent
_OWN_IMPORT = re.compile(rb"^from propercoadd_cli\.([\w.]+) import ([\w, ]*)", re.MULTILINE)


def compiled(function: Function) -> Function:
    """Compile `function` when it is first called. Other threads run meanwhile."""
    return _compile(function, nogil=True)


def compiled_brief(function: Function) -> Function:
    """The same for work of a few microseconds. It keeps the GIL, since handing that over would take longer."""
    return _compile(function, nogil=False)


def was_compiled(function: Any) -> bool:
    """Whether a call had to compile the function, rather than load it."""
    return hasattr(function, "stats") and bool(function.stats.cache_misses)  # there are none with NUMBA_DISABLE_JIT


def _compile(function: Function, nogil: bool) -> Function:
    # numba sees changes only in a function's own file, but compiles in the functions and constants of others. It
    # names what it keeps after the function, so a name that depends on those files keeps stale code from running.
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename)):08x}"
    options: dict[str, Any] = _OPTIONS | {"nogil": nogil}
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written
        dispatcher = numba.njit(cache=_use_temporary_cache(), **options)(function)
    if numba.version_info.short <= _NEWEST_TRIED and isinstance(getattr(dispatcher, "_cache", None), FunctionCache):
        dispatcher._cache.__class__ = _QuickCache
    return cast(Function, dispatcher)


class _QuickCache(FunctionCache):
    """Loads kept code without what only compiling needs: numba's compiler, scipy.linalg, and the code's LLVM form."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        codegen = target_context.codegen()
        kept = self._cache_file.load(self._index_key(sig, codegen))
        if kept is None:
            return None
        (name, form, (machine_code, bitcode)), description, *rest = kept
        codegen._engine._defined_symbols |= {description.llvm_func_name, description.llvm_cpython_wrapper_name}
        loaded = self._impl.rebuild(target_context, ((name, form, (machine_code, _no_bitcode())), description, *rest))
        loaded.library._get_module_for_linking = cache(partial(llvm.parse_bitcode, bitcode))  # for a new caller
        return loaded


@cache
def _no_bitcode() -> bytes:
    return bytes(llvm.parse_assembly("").as_bitcode())


@cache
def _fingerprint(file: Path) -> int:
    """A checksum of the file and of all that it imports from this package."""
    try:
        source = file.read_bytes()
    except OSError:  # a name that is no module
        return 0
    modules = []
    for module, names in _OWN_IMPORT.findall(source):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        modules += [path / name.strip() for name in names.decode().split(",")] if path.is_dir() else [path]
    return zlib.crc32(source + repr([_fingerprint(module.with_suffix(".py")) for module in modules]).encode())


def _use_temporary_cache() -> bool:
    """Point numba to a folder under TMPDIR. It runs what it finds there, so nobody else may write to it."""
    folder = Path(tempfile.gettempdir(), f"propercoadd-compiled-{os.getuid()}")
    try:
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return False
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        return False
    vars(numba.config)["CACHE_DIR"] = str(folder)
    return True
