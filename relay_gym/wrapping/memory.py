from relay_gym.wrapping.maps import memory_in as memory_in  # noqa  # SHIM
