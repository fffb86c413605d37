from relay_gym.channels.trace import TraceWarning as TraceWarning  # noqa  # SHIM
from relay_gym.channels.trace import trace_warnings_ignored as unspoken  # noqa  # SHIM
