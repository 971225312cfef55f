import csv
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import conformal_reg as cr

NAN = np.nan
POINTS = [(1.5, 2), (30, 4.25), (5, 60)]
reusing_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2\n30  4.25\n 5\t60",
        "1,5 2\n30 4,25\n5 60",
        "1.5, 2\n30, 4.25\n5, 60\n",
        "1,5;2\r\n30;4,25\r\n5;60\r\n",
        "# x y\n1.5 2\n30 4.25\n5 60",
        "1,1.5,2\n2,30,4.25\n3,5,60",
        "nose\t1.5\t2\neye\t30\t4.25\ntail\t5\t60",
        "Y (px),X (px)\n2,1.5\n4.25,30\n60,5",
        'x,y\n"1,5",2\n30,"4,25"\n5,60',
        '"x" "y"\n"1" 1.5 2\n"2" 30 4.25\n"3" 5 60',
        "sep=;\nFish, measured "
        "2020;;\n;;\nLandmark;X;Y\n3;5;60\n;;\n1;1,5;2\n2;30;4,25\nTotal;36,5;66,25",
        " ,Area,Mean,X,Y,Slice\n1,0,9,1.5,2,1\n2,0,8,30,4.25,1\n3,0,7,5,60,1",
        "index,axis-0,axis-1\n0,2,1.5\n1,4.25,30\n2,60,5",
        "id,x1,x2,x3,y1,y2,y3\na,1.5,30,5,2,4.25,60",
        "name,LM1_x,LM1_y,LM10_x,LM10_y,LM2_x,LM2_y\na,1.5,2,5,60,30,4.25",
        "id,x,y,z\n7,1.5,2,0\n8,30,4.25,0\n9,5,60,0",
        "# note\nlm = 3\n1.5 2.\n3.0E+001 4,25\n\n5\t60\nid=a\nSCALE=",
    ],
)
def test_forms(read, text):
    (record,) = read(text)
    np.testing.assert_array_equal(record.points, POINTS)


def test_names_covariates_and_gaps(read):
    a, b = read(
        "id,sex,note,lm,x,y\n007,f,p,1,1,2\n,,q,2,3,NA\n,,r,3,5,6\nb,m,s,3,7,8\nb,m,t,1,9,10\n"
    )
    assert (a.name, a.covariates, b.covariates, a.y_up) == (
        "007",
        {"sex": "f"},
        {"sex": "m"},
        False,
    )
    np.testing.assert_array_equal(
        [a.points, b.points], [[(1, 2), (NAN, NAN), (5, 6)], [(9, 10), (NAN, NAN), (7, 8)]]
    )


def test_missing_is_told_from_negative(read):
    assert np.isnan(read("LM=3\n-1 -1\n10 20\n30 5")[0].points[0]).all()
    assert np.isfinite(read("LM=3\n-1 -1\n-10 20\n30 5")[0].points).all()
    assert np.isfinite(read("x,y\n-1,-1\n0,0\n1,2")[0].points).all()


def test_nothing_is_dropped_in_silence(read):
    np.testing.assert_array_equal(read("\t2\n3\t4\n5\t6")[0].points, [(NAN, NAN), (3, 4), (5, 6)])
    with pytest.warns(cr.ConformalWarning, match="'sex' has several values for 'a'"):
        read("id,sex,x,y\na,f,1,2\na,F,3,4\nb,m,1,2\nb,m,3,4")


def test_bigwarp(read):
    moving, fixed = read(
        '"a","true","1","2","3","4"\n"b","false","5","6","7","8"\n"c","true","9","1","Infinity","Infinity"'
    )
    np.testing.assert_array_equal(moving.points, [(1, 2), (NAN, NAN), (9, 1)])
    np.testing.assert_array_equal(fixed.points, [(3, 4), (NAN, NAN), (NAN, NAN)])


def test_code_pages_and_ambiguous_numbers(read):
    with pytest.warns(cr.ConformalWarning, match="Windows-1252"):
        assert read("id,x1,y1,x2,y2\nRöss,1,2,3,4", "cp1252")[0].name == "Röss"
    assert read("id,x1,y1,x2,y2\nрыба,1,2,3,4", "cp1251", encoding="cp1251")[0].name == "рыба"
    assert read("x;y\n1,234;512", decimal=".")[0].points[0, 0] == 1234
    assert read("x;y\n1.234;51,5")[0].points[0, 0] == 1234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y\n1,234;512", "decimal"),
        ("x,y\n1,5,2,5\n3,5,4,5", "line 2.*decimal comma"),
        ("x,y\n1,2\n3,four", "line 3.*four"),
        ("x,y\n1,2\n3,1e999", "line 3"),
        ("id,x,y\na,1,2\na,3", "line 3.*cut short"),
        ("1,2\n3,4\n5", "line 3"),
        ("x,y,z\n1,2,3\n4,5,6", "3-D"),
        ("1.5 2 3\n4 5 6", "3-D"),
        ("index,axis-0,axis-1,axis-2\n0,1,2,3\n1,2,3,4", "3-D"),
        ("row,col\n1,2\n3,4", "which column is x"),
        ("1,2,3,4,5,6\n1,2,3,4,5,6", "ambiguous"),
        ("id,lm,x,y\na,1,1,2\na,2,1,2\na,2,3,4", "line 4.*line 3"),
        ("id,x1,y1,x2\na,1,2,3", "no partner"),
        ("x,y", "no rows"),
        ("#DIV/0!\t2\n3\t4", "line 1.*DIV"),
        ("id,lm,x,y\nAb,1,1,2\nab,2,1,2\nc,1,1,2\nc,2,3,4", "spelt in two ways"),
        ("hello", "no landmarks"),
        ("LM=3\n1 2\n3 4\nID=a", "line 4.*1 more"),
        ("LM=3\n1 2\n3 4", "cut short"),
        ("LM=1\n1 2\n3 4", "line 3"),
        ("LM=1\n1 2\nCURVES=2\nPOINTS=1\n1 2", "2 curves"),
        ("LM3=1\n1 2 3", "3-D"),
        ("LM=99999999999\n1 2", "limit"),
        ("PK\3\4", "save the sheet as CSV"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(cr.InputError, match=f"marks.txt: .*{message}"):
        read(text)


def test_tps_is_flipped_when_it_meets_its_image(tmp_path):
    path, image = tmp_path / "a.tps", np.zeros((100, 50))
    path.write_text("LM=1\n3 10\nIMAGE=C:\\fish\\One.TIF\nID=0\nLM=1\n4 20\nID=two")
    assert cr.Specimen(image, path, name="one.png").landmarks.tolist() == [[3, 89]]
    assert cr.Specimen(image, path, name="two", y_up=False).landmarks.tolist() == [[4, 20]]
    assert cr.Specimen(landmarks=path, name="two").landmarks.tolist() == [[4, 20]]
    with pytest.raises(cr.InputError, match="2 specimens.*name="):
        cr.Specimen(image, path)


def test_names_never_become_formulas(tmp_path):
    names = ["=1+1", "@SUM(A1)", "+a", "-b", "'=c"]
    cr.write_landmarks(
        tmp_path / "a.csv",
        [cr.LandmarkRecord(n, np.array(POINTS), covariates={"=t": n}) for n in names],
    )
    cells = {
        cell for row in csv.reader((tmp_path / "a.csv").read_text().splitlines()) for cell in row
    }
    assert not any(cell[0] in "=+-@" for cell in cells)
    assert [(r.name, r.covariates) for r in cr.read_landmarks(tmp_path / "a.csv")] == [
        (n, {"=t": n}) for n in names
    ]


coordinates = st.floats(-1e7, 1e7) | st.integers(-2, 2000).map(float)
points = st.tuples(coordinates, coordinates) | st.sampled_from([(NAN, NAN), (-1.0, -1.0)])
names = st.text("abé魚 ,;\"'=-_.1", min_size=1, max_size=8).map(str.strip).filter(bool)
collections = st.integers(1, 5).flatmap(
    lambda n: st.dictionaries(
        names, st.lists(points, min_size=n, max_size=n), min_size=1, max_size=4
    )
)


@reusing_tmp_path
@given(collections, st.sampled_from([".csv", ".tps"]))
def test_round_trips(tmp_path, collection, suffix):
    path = tmp_path / f"a{suffix}"
    cr.write_landmarks(
        path, [cr.LandmarkRecord(name, np.array(p)) for name, p in collection.items()]
    )
    records = cr.read_landmarks(path)
    assert [record.name for record in records] == list(collection)
    np.testing.assert_allclose(
        [record.points for record in records], list(collection.values()), rtol=3e-16
    )


@reusing_tmp_path
@given(
    st.lists(st.integers(-(10**6), 10**6), min_size=12, max_size=12),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sets(st.sampled_from(["title", "gaps", "wide", "quoted"])),
)
def test_spreadsheet_dialects(read, numbers, separator, mark, encoding, newline, quirks):
    values = np.reshape(numbers, (2, 3, 2)) / 100
    cells = np.vectorize(lambda v: f"{v:.2f}".replace(".", mark))(values)
    rows = [["Specimen", "Landmark", "X", "Y"]] + [
        [f"é {s}", k + 1, *cells[s, k]] for s in range(2) for k in range(3)
    ]
    if "wide" in quirks:
        rows = [["ID", "X1", "Y1", "X2", "Y2", "X3", "Y3"]] + [
            [f"é {s}", *cells[s].ravel()] for s in range(2)
        ]
    if "gaps" in quirks:
        rows = [part for row in rows for part in (row, [""] * len(row))]
    text = io.StringIO()
    writer = csv.writer(
        text, delimiter=separator, lineterminator=newline, quoting=int("quoted" in quirks)
    )
    writer.writerows([["Wings, batch 2", "", ""]] * ("title" in quirks) + rows)
    records = read(text.getvalue(), encoding)
    assert [record.name for record in records] == ["é 0", "é 1"]
    np.testing.assert_array_equal([record.points for record in records], values)


@settings(reusing_tmp_path, max_examples=600)
@given(
    st.lists(
        st.sampled_from(
            [
                "LM=",
                "POINTS=",
                "ID=",
                "x",
                "y",
                "x1",
                "y1",
                "id",
                "lm",
                "true",
                "NA",
                "1",
                "2",
                "-",
                ".",
                ",",
                ",",
                ";",
                " ",
                "\t",
                "\n",
                "\n",
                '"',
                "#",
                "²",
                "x,y\n",
                "1,2\n",
            ]
        ),
        max_size=25,
    )
)
def test_junk_is_read_or_refused(read, pieces):
    try:
        records = read("".join(pieces))
    except cr.InputError as error:
        assert "marks.txt" in str(error)
    else:
        assert records
        assert all(record.points.shape[1:] == (2,) for record in records)


@pytest.mark.parametrize(
    ("name", "counts", "first", "missing"),
    [
        ("mlmorph_wings.tps", [12] * 58, (290, 108), 0),
        ("mlmorph_wings_wide.csv", [12] * 58, (290, 108), 0),
        ("guppies.TPS", [62] * 5, (1513, 271), 0),
        ("guppy_consensus.TPS", [62], (1375.934, 250.215), 0),
        ("trilobite_cephala.tps", [16] * 300, (3.671741, -0.849694), 34),
        ("outlines_LM0_first3.TPS", [992, 1467, 1449], (390, 397), 0),
        ("aligned_comment_first3.tps", [73] * 3, (-0.040375, 0.064599), 0),
        ("borealis_hash_header.tps", [3] * 2, (320, 453), 0),
        ("borealis_hindwings_long.csv", [6] * 99, (1733, 1666), 0),
        ("imagej_results_XY.csv", [78], (865, 1289), 0),
        ("imagej_xy_coordinates.txt", [331], (1842, 981), 0),
        ("napari_points_one_slice.csv", [15], (113.1322, 156.3867), 0),
        ("bigwarp_2d.csv", [5, 5], (47.5, 104), 0),
        ("made_decimal_comma.tps", [4], (12.5, 80.25), 0),
        ("made_missing_and_empty_scale.tps", [5, 5], (410, 220), 2),
    ],
)
def test_real_files(shared, name, counts, first, missing):
    records = cr.read_landmarks(shared / "data" / "landmark-files" / name)
    assert [len(record.points) for record in records] == counts
    np.testing.assert_allclose(records[0].points[0], first, rtol=1e-5)
    assert sum(np.isnan(record.points[:, 0]).sum() for record in records) == missing


def test_real_curves_scales_and_three_dimensions(shared):
    folder = shared / "data" / "landmark-files"
    records = cr.read_landmarks(folder / "trilobite_cephala.tps")
    assert {len(record.curves) for record in records} == {4}
    assert sum(record.scale is not None for record in records) == 287
    with pytest.raises(cr.InputError, match="3-D"):
        cr.read_landmarks(folder / "Phacops_lowercase_3d.tps")
