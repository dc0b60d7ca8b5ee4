"""Compile the tests' thousand forms as plain C libraries, in less than half the usual time.

FFCx makes a Python extension of each form: cffi parses the same declarations, setuptools starts,
and the compiler reads Python.h and optimises for meshes far larger than ours. Here FFCx writes the
same C, and the rest is left out. Processes from the fixture `python` go the usual way.
"""

import ctypes
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import cffi
import ffcx.compiler
from ffcx import naming
from ffcx.codegeneration import get_include_path, get_signature, jit

KNOWN_FFCX = "0.11."  # any other keeps its own way, since we lean on its inner workings
COMPILER = ["cc", "-std=c17", "-Og", "-pipe", "-fPIC"]
LIBRARY = ["-shared", "-nostdlib", "-x", "c", "-", "-lm"]
HEADERS = "".join(f"#include <{name}.h>\n" for name in ("math", "stdlib", "string", "ufcx"))


def compile_plainly():
    """Make this process compile its forms and expressions as above."""
    if ffcx.__version__.startswith(KNOWN_FFCX) and sys.platform == "linux" and shutil.which("cc"):
        jit.compile_forms = functools.partial(_compiled, "form")
        jit.compile_expressions = functools.partial(_compiled, "expression")


@functools.cache
def _declarations():
    ffi = cffi.FFI()
    ffi.cdef(jit.UFC_HEADER_DECL.format("float64") + jit.UFC_INTEGRAL_DECL)
    ffi.cdef(jit.UFC_FORM_DECL + jit.UFC_EXPRESSION_DECL)
    return ffi


_loaded = {}


def _compiled(kind, objects, options, cache_dir, **_):
    """Stand in for FFCx's `compile_forms` or `compile_expressions`, as DOLFINx calls them."""
    (only,) = objects
    ffi = _declarations()
    name = "plain_" + naming.compute_signature(objects, f"{sorted(options.items())} {COMPILER}")
    if name not in _loaded:
        library = Path(cache_dir, f"{name}.so")
        if not library.exists():
            (_, code), _ = ffcx.compiler.compile_ufl_objects(objects, options, namespace=name)
            _build(code, library)
        is_form = kind == "form"
        symbol = naming.form_name(only, 0, name) if is_form else naming.expression_name(only, name)
        address = ctypes.addressof(ctypes.c_char.in_dll(ctypes.CDLL(library), symbol))
        _loaded[name] = ffi.cast(f"ufcx_{kind} *", address)[0]
    return [_loaded[name]], SimpleNamespace(ffi=ffi), (None, None)


def _build(code, library):
    _compile(code, library, "-include", _precompiled(library.parent), *LIBRARY)


@functools.cache
def _precompiled(folder):
    """Return a header of what every form includes. Reading that anew is a quarter of a build."""
    folder.mkdir(parents=True, exist_ok=True)
    header = folder / f"plain_{get_signature()}.h"
    if not (compiled := header.with_suffix(".h.gch")).exists():
        header.write_text(HEADERS)
        _compile("", compiled, header)
    return header


def _compile(code, target, *options):
    """The target gets its name when it is whole, so processes share the cache with no lock."""
    draft = target.with_suffix(f".{os.getpid()}")
    words = [*COMPILER, "-I", get_include_path(), "-o", draft, *options]
    subprocess.run(words, input=code.encode(), check=True)
    draft.replace(target)
