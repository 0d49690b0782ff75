"""Every example runs without a warning, and prints the figures that its conclusions rest on."""

import re
import runpy
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("error")

EXAMPLES = Path(__file__).parents[1] / "examples"

EXPECTED = {
    "quickstart": [
        "LoglinearModel results",
        "MarginalHomogeneity results",
        "SymmetryFamily results",
        "GeneralizedLoglinear results",
        "SupplementedMarginsModel(MarginalHomogeneity) results",
        "fits (p = 0.59), the odds of acquittal are 4.6 times",
        "No (p = 0.007): right eyes are slightly better, with 26.4%",
        "each move down was 1.26 times",
        "28% higher for each 10 mm Hg",
        "from 20.4% to 16.7%, which is only weak evidence of change (p = 0.06)",
    ],
    "panel_change": [
        "party: 15.5% of 1,100",
        "prime minister: 22.3% of 1,100",
        "shifted (p = 0.0007): the left went from 35.0% to 38.0%",
        "no clear net change (p = 0.14)",
        "0.76 against 0.64 (equal kappas: G² = 25.75 on 1 df",
    ],
    "social_mobility": [
        "conditional symmetry 10.346 9 0.323",
        "50 sons stayed in the top class, where independence expects 3.9",
        "quasi-independence fails (G² = 235.8)",
        "(G² = 27.1 on 1 df): each move down is 1.26 times",
    ],
    "rater_agreement": [
        "kappa = 0.595",
        "weighted kappa = 0.702",
        "symmetry: G² = 19.25 on 6 df",
        "the right is the better one 1.16 times",
        "0.030 of a grade worse",
    ],
    "split_plot": [
        "group by speed G² = 0.14 on 2 df",
        "group G² = 11.27 on 1 df",
        "speed G² = 14.60 on 2 df",
        "told against not told 1.63",
    ],
    "survey_with_gaps": [
        "528 of 1,138",
        "MCAR is rejected: G² = 36.0 on 4 df",
        "heavy smokers at 25.8%; keeping them, at 32.8%",
        "associated (G² = 10.79 on 4 df, p = 0.029)",
    ],
    "pipeline_selection": [
        "saturated 0.370",
        "Chosen: naive Bayes. The runner-up, all pairs, is only 0.006 behind",
        "diagnoses 90.2% correctly",
    ],
    "long_panel": [
        "SIMULATED data",
        "constant mean: G² = 121.2 on 19 df",
        "linear trend: G² = 20.0 on 18 df",
        "(95% interval 0.0083 to 0.0113); the simulation's true slope is 0.01.",
    ],
    "latent_change": [
        "G² = 68.58 on 54 df",
        "No latent change: G² = 16.37 on 1 df",
    ],
    "trial_with_dropout": [
        "SIMULATED data: 433 of 800 patients",
        "Dropout depends on the last answer",
        "AIC 4779 if exchangeable, 4858 if ar1",
        "0.18 by maximum likelihood and 0.00 by estimating equations; the truth is 0.15",
        "a further 1.26 (95% interval 1.14 to 1.40)",
    ],
}


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    """Run a script in an empty directory, and return its output with single spaces."""

    def run_script(name, *arguments):
        script = str(EXAMPLES / f"{name}.py")
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        runpy.run_path(script, run_name="__main__")
        return " ".join(capsys.readouterr().out.split())

    return run_script


# A script with no entry in EXPECTED fails, and so does an entry with no script.
@pytest.mark.parametrize("name", sorted({*EXPECTED, *(p.stem for p in EXAMPLES.glob("*.py"))}))
def test_example_prints_its_findings_and_writes_no_file(name, run, tmp_path):
    output = run(name)
    for finding in EXPECTED[name]:
        assert finding in output
    assert not re.search(r"\b(nan|inf)\b", output, flags=re.IGNORECASE)
    assert not list(tmp_path.iterdir())


def test_mobility_saves_a_figure_in_red_and_blue(run, tmp_path):
    image = pytest.importorskip("matplotlib.image")
    run("social_mobility", "figure.png")
    pixels = image.imread(tmp_path / "figure.png")
    redness = pixels[..., 0] - pixels[..., 2]
    assert (redness > 0.2).mean() > 0.02
    assert (redness < -0.2).mean() > 0.02
