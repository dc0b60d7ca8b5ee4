#!/usr/bin/env bash
# Make .venv: on top of a DOLFINx that the given Python already has, or else with the binary wheel.
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:-python3}

fail() { echo "tmu_fem: $*" >&2; exit 1; }
has_dolfinx() { "$1" -c 'import sys, runpy; sys.exit(bool(runpy.run_path("tmu_fem/runtime/toolchain.py")["complaint"]()))' 2>/dev/null; }

stamp="$PWD $(cat constraints.txt pyproject.toml scripts/setup.sh | cksum)"
if [ "$(cat .venv/stamp 2>/dev/null)" = "$stamp" ] && has_dolfinx .venv/bin/python; then exit 0; fi
if [ -e .venv ] && [ ! -e .venv/stamp ]; then fail ".venv was not made by this script; move it away first"; fi
command -v "${CC:-cc}" >/dev/null || fail "DOLFINx compiles forms at run time: install a C compiler"

new_venv() { rm -rf .venv; mkdir .venv; touch .venv/stamp; "$1" -m venv .venv; }

if has_dolfinx "$python"; then
  echo "Using the DOLFINx of $python"
  "$python" -c 'import runpy, mpi4py.MPI; runpy.run_path("tmu_fem/runtime/toolchain.py")["warn_if_newer"]()'
  packages=$("$python" -c 'import site; print(site.getsitepackages() + [site.getusersitepackages()])')
  new_venv "$python"
  own=$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
  printf '%s\n' "$PWD" "import site; list(map(site.addsitedir, $packages))" > "$own/tmu_fem.pth"
  prefix=$("$python" -c 'import sys; print(sys.prefix)')
  if [ -e "$prefix/lib/libmpi.so.12" ] && [ -x "$prefix/bin/mpiexec" ]; then
    # mpi4py's wheel looks for MPI in the venv that runs it, which is now ours.
    echo "import os; os.environ.setdefault('MPI4PY_LIBMPI', r'$prefix/lib/libmpi.so.12')" >> "$own/tmu_fem.pth"
    printf '#!/usr/bin/env bash\nexec %q "$@"\n' "$prefix/bin/mpiexec" > .venv/bin/mpiexec
    chmod +x .venv/bin/mpiexec
  fi
  .venv/bin/python -m pip install -q scipy matplotlib threadpoolctl pytest pytest-xdist segyio==1.9.14
else
  [ "$(uname -sm)" = "Linux x86_64" ] || fail "the DOLFINx wheel is for Linux x86-64: see docs/install.md"
  found=
  for candidate in "$python" python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-4]*/bin/python3 python3.13 python3.14; do
    if "$candidate" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      found=$candidate
      break
    fi
  done
  [ -n "$found" ] || fail "found neither DOLFINx >= 0.11 nor a Python >= 3.12 with venv: see docs/install.md"
  echo "Installing the community wheel of DOLFINx into .venv"
  new_venv "$found"
  .venv/bin/python -m pip install -q -c constraints.txt -e '.[binary,gmsh,test]'
fi
has_dolfinx .venv/bin/python || fail "DOLFINx does not import in .venv; '.venv/bin/python -m tmu_fem paper' says why"
echo "$stamp" > .venv/stamp
