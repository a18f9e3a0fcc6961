"""Carries out a run's plan, and asks for a new one as its pace shows."""

import math

from .._planning.outline import Outline, Pace, Plan
from .._planning.solves import revised_plan
from .iterative.corrector import Corrector
from .monitor import Monitor
from .options import Options
from .preconditioners import Factorised, Sketched
from .problem import Problem
from .wellposed import check_matrices


class Course:
    """Holds the `plan` in force, and the `problem` and `corrector` in the form that it asks for."""

    def __init__(
        self, problem: Problem, options: Options, outline: Outline, plan: Plan, monitor: Monitor
    ) -> None:
        self.problem, self.outline, self._monitor = problem, outline, monitor
        if not plan.is_direct:
            check_matrices(problem)
            self.corrector = Corrector.first(problem, options)
        self._shortfalls: list[float] = []
        self._follow(plan, 0)

    def take_up(self, problem: Problem) -> None:
        """One so near the last that the plan and the preconditioner still serve."""
        self.problem, self._shortfalls = problem, []

    def revise(self, shortfall: float) -> bool:
        """Whether the plan changes, now that the residual has this factor still to fall."""
        shortfalls, history = self._shortfalls, self._monitor.history
        shortfalls.append(math.log(max(shortfall, 1.0)))
        done = len(shortfalls) - 1
        if not done or done % (1 + done // 16):  # a long run's pace changes slowly
            return False
        window = min(max(2, done // 3), done)
        rate = (shortfalls[-1 - window] - shortfalls[-1]) / window
        width = max(history[-1].n_matvec - history[-2].n_matvec, 1)
        pace = Pace(done, shortfalls[-1], rate, width, history[-1].n_matvec)
        plan = revised_plan(self.outline, self.plan, pace)
        if plan == self.plan:
            return False
        self._follow(plan, len(self.plan.stages))
        return True

    def _follow(self, plan: Plan, n_taken: int) -> None:
        self.plan = plan
        for stage in plan.stages[n_taken:]:
            self._monitor.enter(plan.method, stage, plan.reason)
            if stage == "precomputed" and not self.problem.is_explicit:
                self.problem = self.problem.formed()
                check_matrices(self.problem)
            elif stage in ("sketched", "factorised"):
                stiff = self.problem.stiff
                ladder = (
                    Sketched(stiff, plan.sketch_rank)
                    if stage == "sketched"
                    else Factorised(stiff, plan.n_factors)
                )
                self.corrector, self._shortfalls = self.corrector.using(ladder), []
