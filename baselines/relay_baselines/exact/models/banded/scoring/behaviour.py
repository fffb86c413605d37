from relay_baselines.exact.models.banded.refinement import Behaviour as Behaviour  # noqa  # SHIM
