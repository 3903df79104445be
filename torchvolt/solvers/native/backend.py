"""The native back end."""

from torchvolt.solvers.kernel.binding import Kernel
from torchvolt.solvers.problems import OracleProblem, OracleSolution, SelectionProblem, SelectionSolution


class NativeBackend:
    def __init__(self, kernel: bool = True) -> None:
        self._kernel = Kernel()

    def solve_oracle(self, problem: OracleProblem) -> OracleSolution:
        return self._kernel.solve_oracle(problem)[0]

    def solve_selection(self, problem: SelectionProblem) -> SelectionSolution:
        return self._kernel.solve_selection(problem, False)[0]
