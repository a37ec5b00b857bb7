"""Failures that users can mend. Each message names the cause and the fix."""


class RunError(RuntimeError):
    """A run that started well could not finish."""

    exit_status = 1


class InputError(ValueError):
    """The options, data or graph cannot be used."""

    exit_status = 2


EXPECTED = (InputError, RunError)


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)
