import matplotlib.image
import pandas as pd
import pytest

from lgcpzoo.cli import main


def run(*arguments):
    return main(["fit", *map(str, arguments), "--no-cache"])


def test_fit_prints_and_writes_and_does_not_overwrite(tmp_path, capsys):
    out = tmp_path / "new" / "bei"
    assert run("bei", "--cell", 25, "--pad", 250, "--out", out) == 0
    table = pd.read_csv(out / "summary.csv", index_col="parameter")
    assert list(table.index) == ["beta[Intercept]", "beta[elev]", "beta[grad]", "range", "sigma"]
    assert f"{table.loc['range', 'mean']:.4g}" in capsys.readouterr().out
    assert matplotlib.image.imread(out / "intensity.png").std() > 0.1

    before, again = (
        (out / "summary.csv").read_text(),
        ["cells", "--model", "poisson", "--method", "mle"],
    )
    assert run(*again, "--out", out) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert (out / "summary.csv").read_text() == before
    assert run(*again, "--out", out, "--overwrite") == 0
    assert len(pd.read_csv(out / "summary.csv")) == 1


@pytest.mark.parametrize("flags", [("--formula", "~ slope"), ("--cell", 0.01), ("--method", "mle")])
def test_bad_input_is_one_line(flags, capsys):
    assert run("bei", *flags) == 2
    error = capsys.readouterr().err
    assert error.startswith("lgcpzoo: error:")
    assert error.count("\n") == 1


def test_an_unconverged_fit_has_its_own_status(capsys):
    assert run("cells", "--model", "poisson", "--draws", 10) == 3
    assert "NOT CONVERGED" in capsys.readouterr().out
