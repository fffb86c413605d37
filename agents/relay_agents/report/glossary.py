from relay_agents.report.relays import glossary as explained  # noqa  # SHIM
