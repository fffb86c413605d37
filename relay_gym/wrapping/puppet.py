from relay_gym.wrapping.probes import ProbeSlots as Script  # noqa  # SHIM
