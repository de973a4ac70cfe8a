import numpy as np
from scipy import stats

from fl_opzo.draws import BATCHES, DIRECTIONS, draw_below, draw_direction, draw_normals, streams
from fl_opzo.problem.names import in_order, random_keys


def stream(name="a", round_=1, purpose=DIRECTIONS, seed=0):
    return streams(random_keys(seed, [name]), round_, purpose)[0]


def test_normals_follow_the_normal_law_into_the_tails():
    draws = np.zeros(2_000_000)
    draw_normals(stream(), draws)
    assert stats.kstest(draws, "norm").pvalue > 0.001
    for edge in (3.0, 3.7, 4.2):
        expected = 2 * stats.norm.sf(edge) * draws.size
        assert abs(np.sum(np.abs(draws) > edge) - expected) < 4 * np.sqrt(expected)


def test_directions_are_uniform_on_the_sphere():
    """In three dimensions each coordinate is then uniform on (-1, 1)."""
    directions, own = np.zeros((20_000, 3)), stream()
    for e in directions:
        draw_direction(own, e)
    np.testing.assert_allclose(np.linalg.norm(directions, axis=1), 1)
    assert all(stats.kstest(column, "uniform", (-1, 2)).pvalue > 0.001 for column in directions.T)


def test_rows_are_drawn_evenly():
    own = stream()
    assert stats.chisquare(np.bincount([draw_below(own, 7) for _ in range(20_000)], minlength=7)).pvalue > 0.001


def test_seed_name_round_and_purpose_each_give_another_stream():
    others = [stream(), stream(seed=1), stream(name="b"), stream(round_=2), stream(purpose=BATCHES)]
    draws = np.zeros((len(others), 10_000))
    for own, row in zip(others, draws, strict=True):
        draw_normals(own, row)
    assert np.abs(np.corrcoef(draws) - np.eye(len(others))).max() < 0.04


def test_names_are_ordered_by_their_numbers_and_stay_distinct():
    assert in_order(["s10", "7", "s2", "007", "NA"]) == ["007", "7", "NA", "s2", "s10"]
