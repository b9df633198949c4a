"""The completed periods that rolling sums hold, kept so that they can be taken out again."""

from .arrays import Cube, Fixed, PerAsset, Scratch, Vector, pairs, zeros
from .gaps import second_moment
from .jit import inner
from .structs import Struct

# A sum is rebuilt from its rows once this many times its size has passed through it. That bounds
# its rounding error, also when a huge return leaves it.
MAX_CHURN = 65536.0


class Rows(Struct):
    """A ring of completed periods, each with the state at its start."""

    count: int
    values: Cube
    states: Vector
    moment: Vector

    def __init__(self, size: int, capacity: int) -> None:
        self.values = zeros(PerAsset, capacity, 3, size)
        self.states = zeros(Fixed, capacity)
        self.moment = zeros(Scratch, pairs(size))


@inner
def recall(rows: Rows, period: int) -> None:
    """Put yy' of a period in the ring into `rows.moment`."""
    second_moment(rows.moment, rows.values[period % len(rows.values)])


@inner
def state_of(rows: Rows, period: int) -> float:
    """The state at the start of a period in the ring, or NaN if there was none yet."""
    return rows.states[period % len(rows.states)]


@inner
def oldest(rows: Rows, length: int) -> int:
    """The first period of a window of this length, or of the ring if the length is zero."""
    return max(0, rows.count - (length if length else len(rows.states)))
