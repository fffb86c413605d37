from relay_agents.report.tables import new_table as new_table  # SHIM
