# Short PPO runs for RL Baselines3 Zoo: pass this file as --conf-file.
RelayFixed-v0: &short
  policy: MlpPolicy
  env_wrapper: relay_baselines.RecordRegret
  normalize: true
  n_envs: 16
  n_timesteps: 20000
  n_steps: 64
  batch_size: 256
  n_epochs: 4
  learning_rate: 0.002
  gae_lambda: 0.8
  gamma: 0.95

RelayFixedDelay-v0: *short
RelayMixed-v0: *short
RelayMixedDelay-v0: *short
RelayPower-v0: *short
RelayPowerDelay-v0: *short
RelayNetwork-v0: *short
RelayNetworkDelay-v0: *short
RelayNetworkDeadline-v0: *short
RelayNetworkLarge-v0: *short
RelayCorrelated-v0: *short
RelayOutdated-v0: *short
