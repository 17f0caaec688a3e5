"""Errors that are reported as one message, without a traceback."""


class GluflowError(Exception):
    """A mistake in the input. The message names the file or setting, and the remedy."""


class TrialError(GluflowError):
    """One recording cannot be used. It is marked failed with this reason, and the others go on.

    Never raised for a passing fault (disk, memory, scheduler): those must fail the job, to be retried.
    """
