ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# The base has all that the package, its demos and its tests import. The one download is the
# build backend, which pyproject.toml pins. PYTHONPATH stays as it is: DOLFINx is found through it.
WORKDIR /opt/tmu_fem
COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps .

CMD ["bash", "-ec", "for demo in demos/*.py; do python3 $demo; done; python3 -m pytest -q"]
