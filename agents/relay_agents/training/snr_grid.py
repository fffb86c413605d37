from relay_agents.training.relays.traits import on_snr_grid as on_snr_grid  # SHIM
