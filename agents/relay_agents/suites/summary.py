from relay_agents.suites.scores import SuiteRow as SuiteRow  # SHIM
