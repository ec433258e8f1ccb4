"""The runner that sets measured figures beside those of docs/benchmarks.md."""

from dataclasses import replace

import accuracy
import numpy as np
import pytest
import scores
from figures import FIGURES, Value, verdict
from recorded import Recorded
from trials import Row, seeded

from handeye_ros.model import rigid
from handeye_ros.simulation.scenario import Scenario
from handeye_ros.simulation.simulator import Simulator

PAGE = """Words.

| Name | Cell | Full | Error | Bound |
|---|---|---|---|---|
| `toy` | 3 mm of prose | 10 of 10 | 1.0 mm, 0.10 deg | |

| Name | Figure | Value |
|---|---|---|
| `toy` | Worst sigmas | ? |
"""


class Toy:
    """A row whose runs are counted, and can be made worse, or to raise at one seed."""

    def __init__(self, folder):
        self.calls, self.factor, self.raises, self.folder, self.page = [], 1.0, {}, folder, folder / 'page.md'
        self.page.write_text(PAGE)

    def trial(self, seed):
        if seed in self.raises:
            raise self.raises[seed]
        self.calls.append(seed)
        error = self.factor * (0.55 + 0.1 * seed)
        return {'full': np.True_, 'error_mm': error, 'error_deg': error / 10, 'bound_mm': 3.0, 'sigmas': seed / 4}

    def main(self, *flags, cache='cache'):
        return accuracy.main(['toy', '--page', str(self.page), '--cache', str(self.folder / cache), *flags])


@pytest.fixture
def toy(tmp_path, monkeypatch):
    toy = Toy(tmp_path)
    monkeypatch.setenv('HANDEYE_CACHE', '')
    monkeypatch.setitem(accuracy.ROWS, 'toy', Row(seeded(10, toy.trial), {'Worst sigmas': (5.0,)}))
    return toy


def test_every_figure_of_the_page_is_read_and_has_a_row_that_measures_it():
    recorded = Recorded()
    assert len(recorded.places) > 200
    assert {name for name, _ in recorded.places} <= set(accuracy.ROWS)
    assert sum(map(len, accuracy.GROUPS.values())) == len(accuracy.ROWS)
    assert {title for row in accuracy.ROWS.values() for title in row.bars} <= set(FIGURES)


@pytest.mark.parametrize(
    ('factor', 'status', 'summary'), [(1.2, 0, '3 same'), (4.0, 1, '2 worse, 1 same'), (0.3, 0, '2 better, 1 same')]
)
def test_only_a_move_beyond_the_noise_is_better_or_worse(toy, capsys, factor, status, summary):
    toy.factor = factor
    assert toy.main() == status
    assert f'\n{summary}\n' in capsys.readouterr().out
    assert toy.page.read_text() == PAGE


def test_a_journal_of_the_same_seeds_shows_a_smaller_move(toy, capsys):
    toy.main(cache='old')
    toy.factor = 1.2
    assert toy.main('--against', str(next((toy.folder / 'old').iterdir()))) == 1
    assert '2 worse' in capsys.readouterr().out


def test_a_stopped_run_goes_on_where_it_was(toy):
    toy.main('--seeds', '3')
    toy.raises = {6: KeyboardInterrupt}
    with pytest.raises(KeyboardInterrupt):
        toy.main()
    with next((toy.folder / 'cache').iterdir()).open('a') as journal:
        journal.write('\n["cut sh')
    toy.raises = {}
    assert toy.main() == toy.main() == 0
    assert toy.calls == list(range(10))


def test_writing_changes_only_the_figures_that_the_page_asks_for(toy):
    toy.factor = 4.0
    toy.main('--write')
    assert toy.page.read_text() == PAGE.replace('1.0 mm, 0.10 deg', '4.0 mm, 0.40 deg').replace('?', '2.2')
    assert toy.main() == 0
    with pytest.raises(SystemExit):
        toy.main('--write', '--seeds', '3')


def test_a_crash_is_shown_is_never_recorded_and_is_tried_again(toy, capsys):
    toy.raises = {2: ZeroDivisionError}
    assert toy.main('--write') == 1
    assert 'ZeroDivisionError' in capsys.readouterr().out
    assert toy.page.read_text() == PAGE
    toy.raises = {}
    assert (toy.main(), len(toy.calls)) == (0, 10)


def test_a_missed_bar_fails(toy, capsys):
    accuracy.ROWS['toy'].bars['Worst sigmas'] = (2.0,)
    assert toy.main() == 1
    assert '1 missed' in capsys.readouterr().out


def test_a_figure_that_cannot_be_read_is_named_by_its_line(toy):
    toy.page.write_text(PAGE.replace('0.10 deg', '0.10 rad'))
    with pytest.raises(ValueError, match='line 5'):
        Recorded(toy.page)


@pytest.mark.parametrize(
    ('title', 'true', 'expected'), [('Full', 9, 'worse'), ('Inside', 8, 'same'), ('Inside', 6, 'worse')]
)
def test_one_lost_full_result_counts_but_a_region_may_miss_by_chance(title, true, expected):
    [figure], old = FIGURES[title], Value(1.0, 10)
    runs = [{figure.key: seed < true} for seed in range(10)]
    assert verdict(figure, figure.value(runs), old, figure.noise(runs, old)) == expected


def test_a_result_is_scored_against_the_truth():
    scenario = Scenario(duration=1)
    truth = Simulator(scenario).answer()
    moved = rigid.perturb(truth.transform, np.array([0.004, 0, 0, 0, 0, 0]))
    figures = scores.score(replace(truth, transform=moved, covariance=1e-6 * np.eye(6)), scenario)
    assert (figures['error_mm'], figures['sigmas']) == pytest.approx((4.0, 4.0))
    assert (figures['full'], figures['inside']) == (True, False)
