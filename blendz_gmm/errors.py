"""Errors and warnings that are meant for the user."""

import logging
import warnings

#: Explains a wait. Unless logging is set up, its messages go to stderr as they are.
PROGRESS = logging.getLogger("blendz_gmm")


class GmmzError(Exception):
    """A problem the user can fix. The message names the file, the cause and the remedy."""


class GmmzWarning(UserWarning):
    """Something the user should know, which does not stop the run."""


def missing_extra(purpose: str, extra: str) -> GmmzError:
    """The error for an optional dependency that is not installed."""
    return GmmzError(
        f"{purpose} needs packages that are not installed.\n"
        f"Install them with: pip install 'blendz-gmm[{extra}]'"
    )


def warn_of_no_effect(option: str, circumstance: str) -> None:
    """For an option that changes nothing here, where earlier releases accepted it."""
    warnings.warn(f"{option} has no effect {circumstance}.", GmmzWarning, stacklevel=3)
