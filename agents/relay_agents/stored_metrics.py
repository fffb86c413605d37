from relay_agents.storage.metrics import read_metrics as read_metrics  # SHIM
