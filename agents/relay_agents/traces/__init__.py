"""Turn logs of link quality, as they come, into traces."""

from relay_agents.traces.conversion import convert_trace
from relay_agents.traces.converted import ConvertedTrace
from relay_agents.traces.logs import log_columns

__all__ = ["ConvertedTrace", "convert_trace", "log_columns"]
