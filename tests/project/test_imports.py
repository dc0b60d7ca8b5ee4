"""Imports point one way. The source is parsed, so imports inside functions count too."""

import ast
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# From the top down.
FOLDERS = ["cli", "spacetime", "adapt", "structures", "gradients", "wave", "results", "problem"]
FOLDERS += ["evolution", "ode", "space", "volterra", "algebra", "loads", "runtime"]
METHODS = ["krylov", "laguerre", "chebyshev"]
ENTRIES = {"tmu_fem", "tmu_fem.__main__"}
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("tmu_fem/**/*.py")
}


def imports(source, package):
    """Return the modules of ours, and the top names of others, that a source imports."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            module = ".".join(filter(None, [*start, node.module]))
            for alias in node.names:
                names.append(inner if (inner := f"{module}.{alias.name}") in PATHS else module)
    return {name if name in PATHS else name.partition(".")[0] for name in names}


IMPORTS = {
    name: imports(path.read_text(encoding="utf-8"), ".".join(path.parent.relative_to(ROOT).parts))
    for name, path in PATHS.items()
}


def folder(module):
    return PATHS[module].parent.relative_to(ROOT / "tmu_fem").as_posix().partition("/")[0]


def depth(module):
    return 0 if module in ENTRIES else FOLDERS.index(folder(module))


def libraries(name):
    """Return each library that a folder needs, with one chain of imports that leads to it."""
    chains = {module: module for module in PATHS if folder(module) == name}
    waiting = list(chains)
    for module in waiting:
        package = module.rpartition(".")[0]  # its __init__.py runs first
        for other in (IMPORTS[module] | ({package} - {"", "tmu_fem"})) - chains.keys():
            chains[other] = f"{chains[module]} -> {other}"
            waiting += [other] * (other in PATHS)
    return {key: chains[key] for key in chains.keys() - PATHS.keys() - sys.stdlib_module_names}


def test_every_way_to_import_is_seen():
    source = "from ..runtime import checks\nfrom .lifts import Lifts\n"
    source += "def f(): import dolfinx.fem as a"
    expected = {"tmu_fem.runtime.checks", "tmu_fem.evolution.lifts", "dolfinx"}
    assert imports(source, "tmu_fem.evolution") == expected
    assert "threads" in libraries("wave")["threadpoolctl"]


def test_every_folder_has_its_place_and_its_tests():
    assert {folder(module) for module in PATHS} == {*FOLDERS, "."}
    assert all(any((ROOT / "tests" / name).glob("test_*.py")) for name in FOLDERS)


def test_no_method_uses_another():
    for name in METHODS:
        package = f"tmu_fem.evolution.{name}"
        users = {a for a in PATHS for b in IMPORTS[a] if b.startswith(package)}
        assert {a for a in users if not a.startswith(package)} == {"tmu_fem.evolution.choice"}


def test_imports_point_down():
    pairs = [(a, b) for a in PATHS for b in IMPORTS[a] & PATHS.keys()]
    assert [(a, b) for a, b in pairs if depth(b) < depth(a)] == []


def test_evolution_sees_no_mesh_and_no_form():
    needed = libraries("evolution")
    assert [needed[name] for name in needed.keys() & {"dolfinx", "ufl", "basix", "ffcx"}] == []


def test_spacetime_needs_wave_only_for_its_modal_propagator():
    users = {a for a in PATHS for b in IMPORTS[a] & PATHS.keys() if folder(b) == "wave"}
    assert {module for module in users if folder(module) == "spacetime"} == {
        "tmu_fem.spacetime.modal"
    }


@pytest.mark.parametrize("name", ["loads", "volterra"])
def test_loads_and_the_kernel_need_only_numpy_and_scipy(name):
    needed = libraries(name)
    assert [needed[library] for library in needed.keys() - {"numpy", "scipy"}] == []
