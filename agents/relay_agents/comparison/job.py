from relay_agents.comparison.relays.job import check_fields as check_fields  # SHIM
