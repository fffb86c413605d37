"""The model in the open: its arrays, the optimal advantages, and the optimal policy in words."""

from relay_baselines.exact.models import model_of
from relay_baselines.exact.models.table.model import OnTable
from relay_baselines.exact.opened.factors import OpenModel
from relay_baselines.exact.opened.relays import OpenRelays
from relay_baselines.exact.opened.systems import OpenSystem


def opened(problem: object) -> OpenModel:
    """Raises `NotExact`, with the reason, unless the problem has finitely many exact states."""
    model = model_of(problem)
    return OpenSystem(model) if isinstance(model, OnTable) else OpenRelays(model)
