from relay_baselines.exact.models.banded.evaluation import behaviour_of as behaviour_of  # noqa  # SHIM
