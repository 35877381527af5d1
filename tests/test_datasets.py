import pytest

import lgcpzoo as lz


@pytest.mark.parametrize(
    ("name", "n", "area", "columns"),
    [
        ("bei", 3604, 5e5, "elev grad"),
        ("cells", 42, 1, ""),
        ("clmfires", 8488, 79354.67, "cause burnt_area date julian_date elevation landuse"),
        ("gorillas", 647, 19.874e6, "group season date elevation vegetation waterdist"),
        ("humberside", 203, 204487, "status"),
        ("lansing", 2251, 1, "species"),
        ("longleaf", 584, 4e4, "dbh"),
        ("spruces", 134, 56 * 38, "diameter"),
    ],
)
def test_data_are_as_published(name, n, area, columns):
    data = getattr(lz.datasets, name)()
    assert len(data.pattern) == n
    assert data.pattern.window.area == pytest.approx(area, rel=1e-4)
    assert [*data.pattern.marks, *data.covariates] == columns.split()
    assert "spatstat.data" in data.citation


def test_the_replicated_neurons_are_as_published():
    study = lz.datasets.pyramidal()
    sizes = study.data.assign(size=list(map(len, study.patterns))).groupby("group", observed=True)
    assert list(sizes.size()) == [12, 9, 10]
    assert list(sizes["size"].sum()) == [655, 406, 339]
