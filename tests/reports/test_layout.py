from itertools import combinations

import numpy as np
import pytest

from fairfeeder.reports.layout import lay_out


def sources(count, *positions):
    return np.isin(np.arange(count), positions)


def nowhere(count):
    return np.full((count, 2), np.nan)


def cells(layout, bus):
    """The grid points that the branch to a bus passes, from its parent's column on."""
    (column, row), (_, parent_row) = layout.positions[[bus, layout.parents[bus]]].astype(int)
    low, high = sorted((row, parent_row))
    return {(column - 1, y) for y in range(low, high + 1) if y != parent_row} | {(column, row)}


@pytest.mark.parametrize("seed", range(20))
def test_no_two_buses_or_branches_of_a_diagram_meet(seed):
    random, count = np.random.default_rng(seed), 60
    links = [(int(random.integers(max(0, bus - 2 - seed), bus)), bus) for bus in range(2, count)]
    layout = lay_out(sources(count, 0, 1), nowhere(count), links)
    assert layout.is_schematic
    assert len(np.unique(layout.positions, axis=0)) == count
    assert layout.parents == [-1, -1, *(parent for parent, _ in links)]
    for parent, bus in links:
        assert layout.positions[bus, 0] == layout.positions[parent, 0] + 1
    for (parent, bus), (other_parent, other) in combinations(links, 2):
        assert parent == other_parent or not cells(layout, bus) & cells(layout, other)


def test_a_loop_and_an_island_are_drawn_too():
    layout = lay_out(sources(6, 0), nowhere(6), [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5)])
    assert layout.parents == [-1, 0, 1, 0, -1, 4]
    assert len(np.unique(layout.positions, axis=0)) == 6


def test_a_feeder_of_one_long_line_needs_no_recursion():
    count = 5000
    layout = lay_out(sources(count, 0), nowhere(count), [(i, i + 1) for i in range(count - 1)])
    assert layout.positions.tolist() == [[column, 0] for column in range(count)]


def test_buses_without_coordinates_borrow_a_neighbours():
    given = np.array([[np.nan, np.nan], [1, 2], [5, 3], [np.nan, np.nan]])
    layout = lay_out(sources(4, 0), given, [(0, 1), (1, 2), (2, 3)])
    assert not layout.is_schematic
    assert layout.positions.tolist() == [[1, 2], [1, 2], [5, 3], [5, 3]]


@pytest.mark.parametrize("given", [np.zeros((5, 2)), np.r_[[[0, 0], [1, 1]], nowhere(3)]])
def test_coordinates_that_say_little_give_way_to_a_diagram(given):
    assert lay_out(sources(5, 0), given, [(i, i + 1) for i in range(4)]).is_schematic
