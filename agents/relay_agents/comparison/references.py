from relay_agents.jobs.user_code import sources as sources  # SHIM
