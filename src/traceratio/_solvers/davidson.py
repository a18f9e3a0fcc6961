"""Algorithms 2 and 3 of the paper, as published and accelerated: one loop."""

from .planner import Planner
from .problem import Solution
from .search import Search
from .stopping import Judge
from .strategies import Strategy


def davidson(search: Search, strategy: Strategy, planner: Planner) -> Solution | None:
    """Runs to the end; or returns None if the planner would rather finish on a direct route."""
    judge = Judge(search, strategy.guarded)
    planner.choose_first_stage()
    strategy.start()
    while True:
        search.extract(strategy.slack)
        if solution := judge.verdict():
            return solution
        if planner.gives_up(judge.shortfall()):
            return None
        if judge.wants_probe:
            search.restart(search.k)
            directions = strategy.corrector.noise(1)
            judge.start_probe()
        else:
            directions = strategy.directions(judge)
            if not search.has_room(directions.shape[1]):
                search.restart(search.sizes.min_dim, strategy.remembered)
        search.expand(directions)
