"""Algorithms 2 and 3 of the paper, as published and accelerated: one loop."""

from ..course import Course
from ..monitor import Monitor
from ..options import Options
from ..solution import Solution
from .search import Search
from .stopping import Judge
from .strategies import Accelerated, Published


def davidson(course: Course, options: Options, monitor: Monitor) -> Solution | float:
    """The solution; or the rho reached, if the plan changes to a direct route."""
    search = Search(course.problem, course.plan.sizes, options, monitor)
    strategy = (Published if course.plan.method == "subspace" else Accelerated)(search)
    judge = Judge(search, options, monitor, strategy.guarded)
    strategy.start(options, course.corrector)
    while True:
        search.extract(strategy.slack)
        if solution := judge.verdict():
            return solution
        if course.revise(judge.shortfall()):
            if course.plan.is_direct:
                return search.ritz.rho
            search.carry_over(course.problem, course.plan.sizes)
        if judge.wants_probe:
            search.restart(search.k)
            directions = course.corrector.noise(search.random, 1)
            judge.start_probe()
        else:
            directions = strategy.directions(judge, course.corrector)
            if not search.has_room(directions.shape[1]):
                search.restart(search.sizes.min_dim, strategy.remembered)
        search.expand(directions)
