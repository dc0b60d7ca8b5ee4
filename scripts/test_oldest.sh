#!/usr/bin/env bash
# Run the tests in .venv-oldest, with each dependency at its lower bound in pyproject.toml.
# DOLFINx is the binary wheel, and all else is as in constraints.txt. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=.venv-oldest

stamp="$PWD $(cat constraints.txt pyproject.toml scripts/test_oldest.sh | cksum)"
if [ "$(cat $venv/stamp 2>/dev/null)" != "$stamp" ]; then
  # The oldest releases have no wheels for a Python after 3.12.
  for python in .venv/bin/python python3.12 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.12*/bin/python3 ""; do
    "$python" -c 'import sys, ensurepip; sys.exit(sys.version_info[:2] != (3, 12))' 2>/dev/null && break
  done
  [ -n "$python" ] || { echo "tmu_fem: the oldest versions need Python 3.12 with venv" >&2; exit 1; }
  "$python" -m venv --clear $venv
  $venv/bin/python - > $venv/constraints.txt <<'PYTHON'
import tomllib
from pathlib import Path

bounds = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
pins = [line for line in Path("constraints.txt").read_text().splitlines() if "==" in line]
versions = dict(pin.split("==") for pin in pins) | dict(bound.split(">=") for bound in bounds)
print("\n".join(f"{name}=={version}" for name, version in versions.items()))
PYTHON
  $venv/bin/python -m pip install -q -c $venv/constraints.txt -e '.[binary,gmsh,test]'
  echo "$stamp" > $venv/stamp
fi
exec $venv/bin/python -m pytest -q "$@"
