"""The solver alone, and Clarabel on the same reduced problems."""

from bench.cases import CASES
from bench.peers import run_clarabel
from bench.standard_form import standard_form
from bench.timing import solve_program


class ReducedProblem:
    params, param_names, timeout = [["engel", "mcycle"]], ["case"], 300

    def setup(self, name):
        self.program = CASES[name].program()
        self.result = solve_program(self.program)

    def time_socpkern(self, _):
        solve_program(self.program)

    def track_clarabel(self, _):
        return run_clarabel(standard_form(self.program, lifted=True), "qdldl")[1]

    def track_iterations(self, _):
        return self.result.iterations

    track_clarabel.unit, track_iterations.unit = "seconds", "iterations"
