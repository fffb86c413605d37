from relay_agents.jobs.results import refuse_job as refuse_job  # SHIM
