from relay_agents.training.learner import own_torch_state as own_torch_state  # SHIM
