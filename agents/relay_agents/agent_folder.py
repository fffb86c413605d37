from relay_agents.storage.sb3_zip import zip_data as zip_data  # SHIM
