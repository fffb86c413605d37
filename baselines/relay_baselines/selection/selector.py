from relay_baselines.protocols.selection import Selector as Selector  # noqa  # SHIM
