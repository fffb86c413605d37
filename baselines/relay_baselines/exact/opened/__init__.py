"""The model in the open: its arrays, the optimal advantages, and the optimal policy in words."""

from relay_baselines.exact.engine.model import FiniteModel
from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.exact.opened.factors import OpenModel
from relay_baselines.exact.opened.relays import OpenRelays
from relay_baselines.exact.opened.systems import OpenSystem


def opened(model: FiniteModel) -> OpenModel:
    """Raises `NotExact`, with the reason, unless the problem has finitely many exact states."""
    return OpenSystem(model) if isinstance(model, OnTable) else OpenRelays(model)
