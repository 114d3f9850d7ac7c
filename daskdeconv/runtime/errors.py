"""How a run ends early. Each message is fit to print as it is, and says how to resume."""


class RunError(RuntimeError):
    """A run left its store unfinished, though its input was good."""


class BlocksFailedError(RunError):
    """Some blocks kept failing, or the target stopped taking writes."""


class SchedulerLostError(RunError):
    """The connection to the scheduler broke."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run. It is no `Exception`, so that a loop over many runs stops too."""
