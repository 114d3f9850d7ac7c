"""How a run ends early. Each message is fit to print as it is, and says how to resume."""

from daskdeconv.errors import RunError

__all__ = ["BlocksFailedError", "Interrupted", "RedactedError", "RunError", "SchedulerLostError"]


class BlocksFailedError(RunError):
    """Some blocks kept failing, or the target stopped taking writes."""


class SchedulerLostError(RunError):
    """The connection to the scheduler broke."""


class RedactedError(Exception):
    """The traceback of a cause as text, without credentials. It stands in for one that has them, or is on a worker."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run. It is no `Exception`, so that a loop over many runs stops too."""
