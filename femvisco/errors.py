"""The errors and warnings of femvisco, and helpers for their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from femvisco.spelling import likely_meant


class FemviscoError(Exception):
    """The base class of femvisco's errors. The message is written for the user.

    Example:
        >>> import femvisco as fv
        >>> try:
        ...     fv.read_material("missing.toml")
        ... except fv.FemviscoError as error:
        ...     print(type(error).__name__)
        InputError
    """

    exit_status = 1


class InputError(FemviscoError, ValueError):
    """The input is wrong. The message names the file, the key and the remedy.

    It is also a ``ValueError``. A command that meets it ends with the exit status 2.

    Example:
        >>> import femvisco as fv
        >>> fv.Elastic(modulus=-1.0)
        Traceback (most recent call last):
            ...
        femvisco.errors.InputError: modulus = -1 is not allowed. Give a positive number.
    """

    exit_status = 2


class ComputationError(FemviscoError, RuntimeError):
    """The input was valid, but the computation failed or was stopped.

    It is also a ``RuntimeError``. A command that meets it ends with the exit status 1.

    Example:
        >>> import femvisco as fv
        >>> class Broken(fv.Law):
        ...     components, state_size = 1, 0
        ...
        ...     def update(self, strain, strain_rate, state, dt, *, tangent=False):
        ...         raise fv.ConvergenceError("no stress was found")
        >>> try:
        ...     fv.respond(Broken(), t=[0.0, 1.0], strain=[0.0, 0.1])
        ... except fv.ComputationError:
        ...     print("The test failed.")
        The test failed.
    """


class ConvergenceError(ComputationError):
    """An implicit step found no solution. Raise it in your own `Law.update`, and the solver tries a shorter step.

    Example:
        >>> import femvisco as fv
        >>> class Cautious(fv.Law):
        ...     components, state_size = 1, 0
        ...
        ...     def update(self, strain, strain_rate, state, dt, *, tangent=False):
        ...         if dt > 0.1:
        ...             raise fv.ConvergenceError("the step is too long")
        ...         return fv.Elastic(2.0).update(strain, strain_rate, state, dt, tangent=tangent)
        >>> fv.respond(Cautious(), t=[0.0, 1.0], strain=[0.0, 0.1])["stress"].round(6).tolist()
        [0.0, 0.2]
    """


class FemviscoWarning(UserWarning):
    """There is a result, but also a reason to doubt it. Python's ``warnings`` module can turn it into an error.

    Example:
        >>> import femvisco as fv
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     law = fv.homogenize("materials/two-phase.toml", temperature=80.0)  # no layer has a shift
        >>> caught[0].category is fv.FemviscoWarning
        True
    """


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with a file name or a key."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, choices: Iterable[str], label: str, most: int | None = None) -> str:
    """Return a hint such as ``Did you mean "right"? Sides: left, right.`` It lists the first `most` choices."""
    choices = list(choices)
    guess = f'Did you mean "{meant}"? ' if (meant := likely_meant(word, choices)) else ""
    return f"{guess}{label}: {', '.join(choices[:most]) or 'none'}."


def show_point(x: Iterable[float]) -> str:
    """Format coordinates for a message."""
    return f"({', '.join(f'{value:.6g}' for value in x)})"
