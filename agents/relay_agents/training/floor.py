from relay_agents.training.judge import POOR as POOR  # SHIM
