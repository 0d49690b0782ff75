"""The options and the constants that all solvers share."""

from dataclasses import dataclass

from skcat._progress import report_progress


@dataclass(frozen=True)
class Settings:
    method: str = "ml"
    solver: str = "auto"
    information: str = "observed"
    tol: float = 1e-8
    max_iter: int = 1000
    n_init: int = 1
    seed: int = 0
    verbose: int = 0
    # The iterations from one start after which it counts as stalled, so that another is tried.
    patience: int = 200
    # Whether a failed fit is followed by more starts, and by a check that it has a solution at all.
    persists: bool = True

    def report(self, solver: str, iteration: int, error: float) -> None:
        line = f"{solver}: iteration {iteration}, error {error:.2e}"
        if self.verbose:
            print(line)
        else:
            report_progress(f"Still fitting. {line}")


# Cells in the support stay within these logs, so that none overflows or passes for a zero.
LOG_RANGE = (-600.0, 600.0)
# An error this small is accepted once rounding keeps every step from reducing it.
ROUNDING_FLOOR = 1e-6
# How many saddle points one start may leave, and how far it moves a log probability to leave one.
ESCAPES = 3
ESCAPE_LENGTH = 0.5
