"""How a check goes on after a mistake, without reporting what merely follows from it."""

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import limits

MOST_MISTAKES = 50  # more than anyone mends in one go, and it bounds the time spent on a file that is no model


class CascadingError(Exception):
    """Raised for what cannot be checked because it needs something whose own mistake has been noted."""


class Mistakes:
    """The mistakes in the order they were found, one for each place.

    Mistake number `most` is raised, which ends the check. A run wants only the first, so there `most` is 1.
    """

    def __init__(self, most: int = 1) -> None:
        self.found: list[CosimlaError] = []
        self.unread: set[str] = set()  # the words of statements that did not parse: those may declare any of them
        self.unread_lets: set[str] = set()  # the `let`s that did not parse, which may hide a built-in function
        self._most = most
        self._places: set[Span | str] = set()

    def note(self, error: CosimlaError) -> None:
        """Keep the error, or raise it if the check ends here.

        Past a limit on size, all that came later would fail too.
        """
        place = error.span or error.message
        if place in self._places:
            return
        if len(self.found) + 1 >= self._most or isinstance(error, limits.Exceeded):
            raise error
        self._places.add(place)
        self.found.append(error)

    def noting(self) -> "Attempt":
        """Return a context manager that notes a mistake in its block, and goes on after the block."""
        return Attempt(self)


class Attempt:
    """A block whose mistake is noted, not raised. `failed` says afterwards whether it had one."""

    def __init__(self, mistakes: Mistakes) -> None:
        self._mistakes = mistakes
        self.failed = False

    def __enter__(self) -> "Attempt":
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if error is None:
            return False
        self.failed = True
        if isinstance(error, CosimlaError):
            self._mistakes.note(error)
        return isinstance(error, CosimlaError | CascadingError)
