"""Figures 2 to 7, with short simulations and few points."""

import csv
import math

import pytest

from relay_baselines import draw_figures, figures
from relay_baselines.figures import PLOTS

SLOTS = 200_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    target, shares = tmp_path_factory.mktemp("figures") / "new", []
    with pytest.MonkeyPatch.context() as patch:
        for number, plot in PLOTS.items():
            patch.setitem(PLOTS, number, plot._replace(marks=range(0, 31, 10)))
        patch.setitem(PLOTS, 7, PLOTS[7]._replace(marks=range(10, 31, 20)))
        patch.setattr(figures, "LINE_SNRS", range(0, 31, 10))
        patch.setattr(figures.plot_style, "DPI", 30)
        written = draw_figures(target, slots=SLOTS, progress=shares.append)
    assert sorted(written) == sorted(target.iterdir())
    assert shares == sorted(shares)
    assert shares[-1] == 1
    return target


def numbers(folder, figure):
    with (folder / f"figure{figure}.csv").open(newline="", encoding="utf-8") as file:
        _, *rows = csv.reader(file)
    return {
        (curve, float(snr)): [float(cell) if cell else None for cell in cells]
        for curve, snr, *cells in rows
    }


@pytest.mark.parametrize("figure", range(2, 8))
def test_each_figure_is_a_png_a_pdf_and_the_numbers_of_every_curve(folder, figure):
    assert (folder / f"figure{figure}.png").read_bytes().startswith(b"\x89PNG")
    pdf = (folder / f"figure{figure}.pdf").read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf
    curves = {curve for curve, _ in numbers(folder, figure)}
    assert curves >= {curve.label for curve in PLOTS[figure].curves}


@pytest.mark.parametrize("figure", range(2, 8))
def test_the_markers_lie_on_the_lines(folder, figure):
    pairs = [pair for pair in numbers(folder, figure).values() if None not in pair]
    assert len(pairs) >= 4
    for line, marker in pairs:
        # Counts of events, taken as Poisson. Wasted slots come in pairs at worst.
        events = SLOTS * line / 2 if figure != 2 else figures.FEWEST_EVENTS["throughput"]
        assert marker == pytest.approx(line, rel=4 / math.sqrt(events))


@pytest.mark.parametrize(
    ("figure", "curve", "snr_db", "value"),
    [
        (2, "Source gain 1", 10, 0.932824805 / math.exp(-0.3)),
        (3, "Buffer-aided, source gain 1", 10, 1 - 0.932824805),
        (4, "Buffer-aided, 3.1 slots", 10, 0.874579861),
        (5, "Conventional 2", 10, 1 - math.exp(-0.6)),
        (6, "Buffer-aided, fixed power", 0, 0.728182826),
        (6, "Buffer-aided, power allocation", 0, 0.774851709),
        (7, "Fixed rate, buffer-aided (Proposition 1)", 30, 0.999988790),
    ],
)
def test_the_lines_pass_through_the_reference_values(folder, figure, curve, snr_db, value):
    assert numbers(folder, figure)[curve, snr_db][0] == pytest.approx(value, rel=1e-6)


def test_a_marker_is_left_out_where_too_few_events_were_seen(folder):
    outages = numbers(folder, 3)
    assert outages["Buffer-aided, source gain 1", 20][1] is not None  # about 175 wasted slots
    assert outages["Buffer-aided, source gain 1", 30][1] is None  # about 2


def test_a_curve_starts_where_its_delay_can_be_met(folder):
    snrs = [snr for curve, snr in numbers(folder, 4) if curve == "Buffer-aided, 1.1 slots"]
    assert snrs == [20, 30]


@pytest.mark.parametrize(
    ("options", "named"),
    [({"numbers": [8]}, "2 to 7"), ({"slots": 0}, "slots"), ({"seed": -1}, "seed")],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, options, named):
    with pytest.raises(ValueError, match=named):
        draw_figures(tmp_path / "figures", **options)
    assert not list(tmp_path.iterdir())
