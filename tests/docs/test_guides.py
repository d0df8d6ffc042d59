"""The commands of the tutorial and the guides print what their pages show."""

import pytest

from tests.docs.reader import Reader

pytestmark = [pytest.mark.long, pytest.mark.timeout(400)]


def test_the_tutorial(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/tutorial.md") >= 10


def test_moving_an_app_in(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/move-an-app-in.md") >= 7


def test_capping_llm_usage(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/cap-llm-usage.md") >= 7


def test_changing_your_pricing(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/change-your-pricing.md") >= 9


def test_selling_seats(spawn, tmp_path):
    assert Reader(spawn, tmp_path).follow("docs/guides/sell-seats.md") >= 7
