from relay_agents.comparison.relays import check_fields as check_fields  # SHIM
