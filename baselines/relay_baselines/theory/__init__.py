"""The formulas of Zlatanov and Schober (2013), with the corrections that the manual lists.

SNRs, gains and powers are linear here, never in dB. Data is in bits per symbol.
"""

from relay_baselines.theory.conventional import (
    Conventional,
    conventional_1,
    conventional_1_mixed,
    conventional_1_power,
    conventional_2,
    conventional_delay_throughput,
    conventional_high_snr_outage,
    delay_limited_high_snr_throughput,
    delay_limited_multiplexing_gain,
    mean_capacity,
)
from relay_baselines.theory.fixed_delay import (
    DelayLimited,
    delay_limited,
    delay_limited_high_snr_outage,
    delay_range,
    queue_distribution,
)
from relay_baselines.theory.fixed_rate import (
    FixedRateOptimum,
    best_rates,
    diversity_gain,
    fixed_rate_optimum,
    high_snr_outage,
    high_snr_throughput,
)
from relay_baselines.theory.links import LinkStates, rayleigh_capacity
from relay_baselines.theory.mixed_rate import (
    MixedRateOptimum,
    PowerControlOptimum,
    mixed_rate_optimum,
    power_control_optimum,
    rayleigh_law,
    rayleigh_mixed_rate,
    rayleigh_power_control,
)

# Fixed rates, without and with a delay limit.
__all__ = ["FixedRateOptimum", "LinkStates", "best_rates", "diversity_gain", "fixed_rate_optimum"]
__all__ += ["DelayLimited", "delay_limited", "delay_range", "queue_distribution"]
# Mixed rates and power control.
__all__ += ["MixedRateOptimum", "mean_capacity", "mixed_rate_optimum", "rayleigh_mixed_rate"]
__all__ += ["PowerControlOptimum", "power_control_optimum", "rayleigh_power_control"]
__all__ += ["rayleigh_capacity", "rayleigh_law"]
# The conventional schemes.
__all__ += ["Conventional", "conventional_1", "conventional_1_mixed", "conventional_1_power"]
__all__ += ["conventional_2", "conventional_delay_throughput"]
# High SNR.
__all__ += ["conventional_high_snr_outage", "high_snr_outage", "high_snr_throughput"]
__all__ += ["delay_limited_high_snr_outage", "delay_limited_high_snr_throughput"]
__all__ += ["delay_limited_multiplexing_gain"]
