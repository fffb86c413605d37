from relay_agents.training.vec_env import RelayVecEnv as RelayVecEnv  # SHIM
