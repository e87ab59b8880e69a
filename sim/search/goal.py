"""What a search can be asked for, and how it says that it cannot get there."""

from collections.abc import Callable

OBJECTIVES = ("ground", "nbar")

Progress = Callable[[float, str], None]


class UnreachableTarget(ValueError):
    """No schedule of this kind reaches the target. The message says what limits it.

    `ground` is the highest P0 that the search found.
    """

    def __init__(self, message: str, ground: float = 0.0) -> None:
        super().__init__(message)
        self.ground = ground
