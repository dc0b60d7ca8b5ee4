ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# The base has all that the package, its demos and its tests import, but for threadpoolctl and
# segyio. Those and the build backend are the only downloads, and all are pinned.
# PYTHONPATH stays as it is: DOLFINx is found through it.
WORKDIR /opt/tmu_fem
COPY . .
RUN python3 -m pip install --no-cache-dir --no-deps -c constraints.txt threadpoolctl segyio .

CMD ["bash", "-ec", "for demo in demos/*.py; do python3 $demo; done; python3 -m pytest -q --all"]
