from relay_agents.report.relays import costliest as costliest  # SHIM
