from relay_baselines.exact.models.banded.grid import lattice_unit as lattice_unit  # noqa  # SHIM
