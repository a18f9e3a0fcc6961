from collections.abc import Iterator
from typing import Any

import pytest

from timing import Race

_FIGURES: dict[str, dict[str, Any]] = {}


@pytest.fixture
def race(benchmark: Any, request: pytest.FixtureRequest) -> Iterator[Race]:
    yield Race(benchmark)
    _FIGURES[request.node.name] = benchmark.extra_info


def pytest_terminal_summary(terminalreporter: Any) -> None:
    terminalreporter.section("figures")
    for name, figures in _FIGURES.items():
        terminalreporter.line(f"{name}: {figures}")
