"""A specimen keeps its own image, scale, columns and curves, or what it loses is named."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import conformal_reg as cr
from conformal_reg.analysis.collection import ReadOptions, collect
from conformal_reg.specimens.curves import resampled

FORM = np.array([60, 45 + 20j, 10 + 28j, -30 + 20j, -60, -35 - 18j, 5 - 25j, 40 - 18j])


def xy(z):
    return np.stack([z.real, z.imag], -1)


def size_of(z):
    return np.linalg.norm(z - z.mean(-1, keepdims=True), axis=-1)


def shoal(count, seed=0):
    """Complex forms (count, 8) of other shapes, sizes and turns."""
    random = np.random.default_rng(seed)
    bends, sizes, turns = random.normal(size=(3, count, 1))
    return (FORM + 8e-4 * bends * FORM**2) * np.exp(0.2 * sizes + 0.3j * turns) + 200 + 200j


def named(forms, names=None, **columns):
    names = names or [f"fish{k}" for k in range(len(forms))]
    return [
        cr.LandmarkRecord(name, xy(z), covariates={t: str(c[k]) for t, c in columns.items()})
        for k, (name, z) in enumerate(zip(names, forms, strict=True))
    ]


@pytest.fixture
def sites(tmp_path):
    for name in ("top.png", "A/2.png", "A/10.png", "B/2.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        Image.new("L", (9, 9)).save(tmp_path / name)
    for name in ("top.CR2", "other.NEF", "notes.txt"):
        (tmp_path / name).write_text("x")
    return tmp_path


def test_subfolders_are_read_or_named(sites):
    with pytest.warns(cr.ConformalWarning, match=r"A/ \(2\), B/ \(1\).*--recursive.*: other.NEF$"):
        assert collect(sites, None, ReadOptions()).names == ["top.png"]
    (sites / "other.NEF").unlink()
    (sites / "A/up").symlink_to(sites)
    found = collect(sites, None, ReadOptions(recursive=True))
    assert found.names == ["A/2.png", "A/10.png", "B/2.png", "top.png"]


def test_two_paths_never_share_an_image_in_silence(sites):
    def images(folder, *paths, **options):
        records = [cr.LandmarkRecord("", xy(FORM), image=path) for path in paths]
        found = collect(records, folder, ReadOptions(**options))
        return [entry.image.exists() and entry.image_name for entry in found]

    assert images(sites, "C:\\x\\a\\2.JPG", "B/2.png", "old/top") == [
        "A/2.png",
        "B/2.png",
        "top.png",
    ]
    with pytest.warns(cr.ConformalWarning, match="^B/2.png: .*another folder's"):
        assert images(sites / "A", "A/2.png", "B/2.png") == ["2.png", False]
    with pytest.warns(cr.ConformalWarning, match="different paths were given one image"):
        assert images(sites / "A", "x/2.png", "y/2.png") == ["2.png", "2.png"]
    with pytest.warns(cr.ConformalWarning, match="^2.png: images in several folders"):
        assert images(sites, "2.png", "10.png", recursive=True) == [False, "A/10.png"]


def test_records_of_one_image_are_replicates_only_where_they_coincide():
    places = zip([FORM, FORM + 1, FORM + 40j, FORM], ["A/s.jpg"] * 3 + ["B/s.jpg"], strict=True)
    records = [cr.LandmarkRecord("s", xy(z), image=image) for z, image in places]
    found = collect(records, None, ReadOptions()).with_distinct_names()
    assert found.names == ["s#1", "s#1 (2)", "s#2", "s"]
    assert [entry.individual for entry in found] == ["s#1", "s#1", "s#2", "s"]


def test_size_is_right_when_landmarks_are_missing():
    forms = shoal(6)
    gaps = forms.copy()
    gaps[1:, :2] = np.nan
    records = [replace(one, labels=[*"abcdefgh"]) for one in named(forms)]
    records[0] = cr.LandmarkRecord("", xy(np.append(forms[0], 900)), labels=[*"abcdefgh", "tag"])
    np.testing.assert_allclose(cr.study(records, distances=False).sizes[1:], size_of(forms[1:]))
    np.testing.assert_allclose(
        cr.study(named(gaps), distances=False).sizes, size_of(forms), rtol=0.02
    )


def test_a_ruler_is_named_or_used():
    forms, random = shoal(6), np.random.default_rng(1)
    zoom, starts = random.uniform(0.8, 1.3, (6, 1)), random.uniform(0, 400, (6, 2)) @ [[1], [1j]]
    records = named(zoom * np.c_[starts, forms, starts + 40 * np.exp(1j * starts.real)])
    with pytest.warns(cr.ConformalWarning, match="landmarks 1 and 10 keep.*--ruler 1,10,"):
        cr.study(records, distances=False)
    found = cr.study(records, ruler=(1, 10, 10), reference=0)
    np.testing.assert_allclose(found.sizes, size_of(forms) / 4)
    np.testing.assert_allclose(
        found.distances, cr.study(named(forms), reference=0).distances, atol=1e-5
    )
    records[2].points[0] = np.nan
    with pytest.warns(cr.ConformalWarning, match="fish2") as said:
        assert not cr.study(records, ruler=(1, 10, 10), distances=False).in_real_units
    assert len(said) == 2
    for ruler in ((1, 1, 10), (1, 11, 10), (0, 1, 10), (1, 2, 0), (1, 2)):
        with pytest.raises(cr.InputError, match="ruler"):
            cr.study(records, ruler=ruler)


def test_a_table_is_joined_by_name(tmp_path):
    records = named(shoal(4), ["Fish_1.JPG", "M7", "fish_3.jpg", "lone"])
    records[1].image = "C:\\photos\\Fish_2.tif"
    rows = [
        "A title;;;",
        "sex;id;units_per_pixel;type",
        "male;FISH_3;0,5;aa",
        "Male;fish_2.jpg;2;Aa",
    ]
    (table := tmp_path / "t.csv").write_text("\n".join([*rows, "f;Fish_11;1;aa", "f;fish_1;1;AA"]))
    with pytest.warns(cr.ConformalWarning) as said:
        found = cr.study(records, covariates=table, distances=False)
    for words in ("no row for lone.", "no specimen: Fish_11", "'Male' and 'male'", "none for lone"):
        assert any(words in str(one.message) for one in said)
    assert found.covariates == {"sex": ["f", "Male", "Male", ""], "type": ["AA", "Aa", "aa", ""]}
    table.write_text("id,units_per_pixel\nfish_1,1\nM7,2\nfish_3,0.5\n")
    sizes = cr.study(records[:3], covariates=table, distances=False).sizes
    np.testing.assert_allclose(sizes, size_of(shoal(4)[:3]) * [1, 2, 0.5])
    table.write_text('"","id","sex"\n"1",2,"f"\n"2",1,"m"\n')  # as R writes it
    assert cr.study(xy(shoal(2)), covariates=table).covariates == {"sex": ["m", "f"]}
    for text, cause in (
        ("a,b\nM7,lone\nlone,M7", "both seem to name"),
        ("id,a\nx,1", "no column holds"),
        ("id,a\nm7,1\nm7.jpg,2", "several rows"),
    ):
        table.write_text(text)
        with pytest.raises(cr.InputError, match=cause):
            cr.study(records, covariates=table)


def test_tests_count_individuals():
    random, names = np.random.default_rng(2), [f"fish{k}" for k in range(8)]
    forms = shoal(8) + random.normal(0, 0.5, (3, 8, 8, 2)) @ [1, 1j]
    columns = {"sex": list("ffffmmmm") * 3, "round": np.repeat([1, 2, 3], 8)}
    found = cr.study(named(forms.reshape(24, 8), names * 3, **columns), distances=False)
    means = cr.study(named(forms.mean(0), sex="ffffmmmm"), distances=False)
    assert (found.names[8], found.individuals, means.repeatability) == (
        "fish0 (2)",
        names * 3,
        None,
    )
    for column in ("size", "sex"):
        own, other = found.regress(column), means.regress(column)
        assert (own.names, own.r_squared) == (names, pytest.approx(other.r_squared, abs=0.01))
        assert own.p_value == pytest.approx(other.p_value, abs=0.03)
    rows = found.procrustes.reshape(3, 8, -1)
    noise = rows.var(0, ddof=1).mean(0)
    between = (noise * (stats.f_oneway(*rows.swapaxes(0, 1)).statistic - 1) / 3).sum()
    assert found.repeatability == pytest.approx(between / (between + noise.sum()))

    # A small change within each individual is seen, however much the individuals differ.
    grown = (shoal(8) + 0.2 * np.arange(3)[:, None, None] * (FORM / 60) ** 2).reshape(24, 8)
    series = cr.study(named(grown, names * 3, **columns), distances=False).regress("round")
    assert (len(series.names), series.r_squared < 0.1, series.p_value < 0.01) == (24, True, True)


def test_curves_are_resampled_and_count_in_the_shares():
    def record(bend, count, marks=FORM):
        arc = 60 * np.exp(1j * np.linspace(0.3, 2.8, 5000))
        marks, arc = (w + bend * w**2 / 60 for w in (marks, arc))
        along = abs(np.diff(arc, prepend=arc[0])).cumsum()
        curve = np.interp(np.linspace(0, along[-1], count), along, arc)
        return cr.LandmarkRecord(str(bend), xy(marks), curves=[xy(curve)])

    np.testing.assert_allclose(
        resampled(record(0.1, 11).curves[0], 14), record(0.1, 14).curves[0], atol=0.1
    )
    bends = 0, 0.04, 0.08, 0.12
    equal = cr.study([record(bend, 14) for bend in bends], reference=0)
    unequal = cr.study(list(map(record, bends, (11, 20, 13, 15))), reference=0)
    np.testing.assert_allclose(unequal.distances, equal.distances, rtol=0.01)
    triangles = [record(bend, 14, FORM[4:7]) for bend in bends]  # which alone would be all affine
    assert cr.study(triangles).shares["conformal"] > 0.1
    tips = [replace(one, points=one.points[:1]) for one in map(record, bends, [14] * 4)]
    whole = [np.vstack([one.points, *one.curves]) @ [1, 1j] for one in tips]
    np.testing.assert_allclose(cr.study(tips).sizes, size_of(np.array(whole)), rtol=1e-3)
