from relay_baselines.protocols.ranking import SILENCE as SILENCE  # noqa  # SHIM
from relay_baselines.protocols.ranking import Ranking as Ranking  # noqa  # SHIM
from relay_baselines.protocols.ranking import priorities_in as priorities_in  # noqa  # SHIM
from relay_baselines.protocols.ranking import Policies as Plans  # noqa  # SHIM
