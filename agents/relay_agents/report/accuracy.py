from relay_agents.report.wording import stated_error as stated  # noqa  # SHIM
from relay_agents.report.wording import error_aside as aside  # noqa  # SHIM
from relay_agents.report.wording import errors_explained as explained  # noqa  # SHIM
