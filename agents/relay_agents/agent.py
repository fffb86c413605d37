from relay_agents.training.agent import Agent as Agent  # SHIM
