"""What a search can be asked for, and how it says that it cannot get there."""

from collections.abc import Callable, Sequence

from sim.solvers.simulation import Result

OBJECTIVES = ("ground", "nbar")

Progress = Callable[[float, str], None]


def loss_of(result: Result, objective: str, modes: Sequence[str]) -> float:
    """The chance that one of `modes` is not in its ground state, or the sum of their n̄."""
    if objective == "nbar":
        return sum(result.modes[name].nbar for name in modes)
    return 1 - result.ground_of(modes)


class UnreachableTarget(ValueError):
    """No schedule of this kind reaches the target. The message says what limits it.

    `ground` is the highest P0 that the search found.
    """

    def __init__(self, message: str, ground: float = 0.0) -> None:
        super().__init__(message)
        self.ground = ground
