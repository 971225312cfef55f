"""Each format, on a file that the test writes."""

import json
import sys
import unicodedata
import zipfile

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image
from problems import drawings

import conformal_reg as cr

NAN = np.nan
A = [(41, 119.5), (80, 70), (150.25, 50)]
B = [(43, 124), (NAN, NAN), (149, 49)]


def markups(system, positions, **more):
    points = [{"label": f"F-{i}", "position": p} for i, p in enumerate(positions)]
    return json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": points, **more}]})


TEXTS = {
    "nts": (
        '"two\n1 2L 6 1 -999 DIM=2\na b\n41 119.5 80 70\n150.25 50\n43 124 -999 -999 149 49\n',
        "ab",
    ),
    "nts, names with spaces": (
        "1 2L 6 1 9999 Dim=2\na 1\nb 2\n\n41 119.5\n80 70\n150.25 50\n43 124\n9999 9999\n149 49\n",
        ["a 1", "b 2"],
    ),
    "nts, labels in the rows": (
        "1 2B 6 0\na 41 119.5 80 70 150.25 50\nb 43 124 NA NA 149 49\n",
        "ab",
    ),
    "nts, one specimen": ("1 3 2 0 DIM=2\n41 119,5\n80 70\n150,25 50\n", ["marks"]),
    "morphologika": (
        "[Individuals]\n2\n[landmarks]\n3\n[dimensions]\n2\n[names]\na\nb\n[rawpoints]\n'#1\n"
        "41 119.5\n80 70\n150.25 50\n'#2\n43 124\nNA NA\n149 49\n[wireframe]\n1 2\n",
        "ab",
    ),
    "morphologika, no names": (
        "[individuals]\n2\n[landmarks]\n3\n[dimensions]\n2\n[rawpoints]\n"
        "41 119.5\n80 70\n150.25 50\n\n43 124\nNA NA\n149 49\n",
        "12",
    ),
    "stereomorph": (
        "<shapes type=list>\n\t<scaling type=logical >NA</scaling>\n\t"
        "<landmarks.pixel type=matrix >\n\t\tthe tip\t41\t119.5\n\t\tb\t80\t70\n\t\tc\t150.25\t50\n"
        "\t</landmarks.pixel>\n</shapes>",
        ["marks"],
    ),
    "morphoj": (
        "Id\tSex\t" + "\t".join(f"RawCoord{k}" for k in range(1, 7)) + "\n"
        "a\tF\t41\t119.5\t80\t70\t150.25\t50\nb\tM\t43\t124\t-9999\t-9999\t149\t49\n",
        "ab",
    ),
    "morphoj rows": ("a,41,119.5,80,70,150.25,50\nb,43,124,NA,NA,149,49\nTotal,8,2,8,7,2,9", "ab"),
    "deeplabcut": (
        "scorer,,,me,me,me,me,me,me\nbodyparts,,,p,p,q,q,r,r\ncoords,,,x,y,x,y,x,y\n"
        "labeled-data,v,a,41,119.5,80,70,150.25,50\nlabeled-data,v,b,43,124,,,149,49\n",
        "ab",
    ),
    "deeplabcut, two animals": (
        "scorer"
        + ",me" * 12
        + "\nindividuals"
        + ",m" * 6
        + ",f" * 6
        + "\nbodyparts"
        + ",p,p,q,q,r,r" * 2
        + "\ncoords"
        + ",x,y" * 6
        + "\nv\\a,41,119.5,80,70,150.25,50,43,124,,,149,49",
        ["a:m", "a:f"],
    ),
    "deeplabcut, predicted": (
        "scorer"
        + ",net" * 9
        + "\nbodyparts,p,p,p,q,q,q,r,r,r\ncoords"
        + ",x,y,likelihood" * 3
        + "\n0,41,119.5,0.9,80,70,0.8,150.25,50,1\n",
        "0",
    ),
    "elastix": ("index\n3\n41 119.5\n80 70\n150.25 50\n", ["marks"]),
    "elastix, bare": ("3\n41 119.5\n80 70\n150.25 50\n", ["marks"]),
    "bunwarpj": (
        "Index\txSource\tySource\txTarget\tyTarget\n    0\t  41\t119.5\t  43\t 124\n"
        "1\t80\t70\tNaN\tNaN\n2\t150.25\t50\t149\t49\n",
        ["source", "target"],
    ),
    "slicer": (markups("LPS", [[x, y, 7] for x, y in A]), ["marks"]),
    "slicer, RAS": (markups("RAS", [[-x, -y, 0] for x, y in A]), ["marks"]),
    "fcsv": (
        "# Markups fiducial file version = 4.10\n# CoordinateSystem = 0\n"
        + "".join(f"n,{-x},{-y},0,0,0,0,1,1,1,0,F,,\n" for x, y in A),
        ["marks"],
    ),
    "quoted tps": (
        'LM=3\n41 119.5\n80 70\n150.25 50\n"IMAGE=a (copy).jpg"\nID=0\n',
        ["a (copy).jpg"],
    ),
    "visibility": (
        "image,landmark,x,y,visibility\na,1,41,119.5,2\na,2,80,70,1\na,3,150.25,50,2\n"
        "b,1,43,124,2\nb,2,0,0,0\nb,3,149,49,2\n",
        "ab",
    ),
    "visibility, wide": (
        "id,p_x,p_y,p_v,q_x,q_y,q_v,r_x,r_y,r_v\na,41,119.5,2,80,70,2,150.25,50,2\n"
        "b,43,124,2,0,0,0,149,49,2\n",
        "ab",
    ),
    "slices": (
        " ,X,Y,Slice\n1,41,119.5,1\n2,80,70,1\n3,150.25,50,1\n4,43,124,2\n5,,,2\n6,149,49,2\n",
        "12",
    ),
    "frames of one specimen": (
        "id,frame,x,y\na,0,41,119.5\na,5,43,124\na,0,80,70\na,5,,\na,0,150.25,50\na,5,149,49\n",
        ["a:0", "a:5"],
    ),
    "imagej labels": (
        " ,Label,X,Y\n1,a:1,41,119.5\n2,a:2,80,70\n3,a:3,150.25,50\n"
        "4,b:1,43,124\n5,b:2,,\n6,b:3,149,49\n",
        "ab",
    ),
    "planes of focus": ("lm,x,y,slice\n1,41,119.5,4\n2,80,70,6\n3,150.25,50,6\n", ["marks"]),
    "units": ("specimen,landmark,x,y\n-,-,-,-\na,1,41,119.5\na,2,80,70\na,3,150.25,50\n", "a"),
}


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")]
)
def test_text_formats(read, kind, encoding, newline):
    text, names = TEXTS[kind]
    records = read(text.replace("\n", newline).encode(encoding))
    assert [record.name for record in records] == list(names)
    np.testing.assert_array_equal([record.points for record in records], [A, B][: len(names)])


@pytest.mark.slow
@settings(max_examples=1500, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from(list(TEXTS)),
    st.integers(1, 300),
    st.integers(0, 300),
    st.sampled_from(["", "\n", "x", "0", ","]),
)
def test_damaged_text_is_read_or_refused(read, kind, start, length, filler):
    text = TEXTS[kind][0]
    try:
        records = read(
            text[: start % len(text) + 1] + filler + text[start % len(text) + 1 + length :]
        )
    except cr.InputError as error:
        assert "marks.txt" in str(error)
    except cr.ConformalWarning:
        pass
    else:
        assert all(record.points.shape[1:] == (2,) for record in records)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 1L 6 0 DIM=3\na 1 2 3 4 5 6", "3-D"),
        ("1 2L 4 0 DIM=2\na b 1 2 3 4 5", "cut short"),
        ("[individuals]\n1\n[landmarks]\n2\n[dimensions]\n3\n[rawpoints]\n1 2 3\n4 5 6", "3-D"),
        ("[individuals]\n2\n[landmarks]\n1\n[dimensions]\n2\n[rawpoints]\n1 2", "cut short"),
        ("point\n2\n1 2 3\n4 5 6", "3-D"),
        ("point\n3\n1 2\n3 4", "cut short"),
        (markups("LPS", [[1, 2, 3], [4, 5, 9], [0, 1, 1]]), "3-D"),
        (markups("LPS", [[1, 2, 3]])[:-9], "cut short"),
        (
            "Id," + ",".join(f"ProcCoord{k}" for k in range(1, 7)) + "\na,.1,.2,.6,-.1,-.2,-.6",
            "3-D",
        ),
        (b"\xd0\xcf\x11\xe0\0\0", "old Excel"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        ('{"images": [], "annotations": [{"keypoints": [1, 2, 2]}]}', "COCO"),
        ('{"version": "5", "shapes": [{"points": [[1, 2]]}]}', "LabelMe"),
        ('<?xml version="1.0"?>\n<dataset><images/></dataset>', "dlib"),
        ("Transformation\nRIGID_BODY\n\nSource size\n9\t9\n", "TurboReg"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(cr.InputError, match=f"marks.txt: .*{message}"):
        read(content)


def test_what_formats_say_beside_the_points(read):
    text = (
        TEXTS["morphologika"][0] + "[labels]\nSex Age\n[labelvalues]\nF 3\nM 4\n[groups]\nx 1 y 1"
    )
    assert read(text)[1].covariates == {"Sex": "M", "Age": "4", "group": "y"}
    assert read(TEXTS["morphoj"][0])[1].covariates == {"Sex": "M"}
    assert read(TEXTS["deeplabcut"][0])[0].labels == ["p", "q", "r"]
    curve = "<the edge type=matrix >\n0\t0\n1\t0\n38\t0\n</the edge>"
    curve = f"<curves.pixel type=list>{curve}</curves.pixel>"
    text = (
        TEXTS["stereomorph"][0].replace(">NA<", ">0.5<").replace("</shapes>", curve + "</shapes>")
    )
    (record,) = read(text)
    assert (record.scale, record.labels[0], record.y_up) == (0.5, "the tip", False)
    np.testing.assert_allclose(record.curves, [np.c_[np.arange(0, 40, 2), np.zeros(20)]])
    (sideways,) = read(markups("LPS", [[5, x, y] for x, y in A], type="ClosedCurve"))
    assert (sideways.points.tolist(), sideways.y_up, sideways.outline) == (
        [*map(list, A)],
        True,
        True,
    )


def test_a_point_off_the_image_leaves_the_missing_ones_missing(read):
    points = read("LM=4\n-1 -1\n-30 20\n300 5\n200 250")[0].points
    np.testing.assert_array_equal(points[:2], [(NAN, NAN), (-30, 20)])


def test_dashes_for_the_first_point_are_no_row_of_units(read):
    np.testing.assert_array_equal(read("x,y\n-,-\n1,2")[0].points, [(NAN, NAN), (1, 2)])


def test_labels_that_slicer_renumbered(read):
    (own,) = read(markups("LPS", [[k, k * k, 0] for k in range(6)]))
    other = cr.LandmarkRecord("", own.points, labels=[*own.labels[:5], "F-6"])
    with pytest.warns(cr.ConformalWarning, match="only 5 of 6 agree"):
        cr.register(own, other)


def test_a_name_that_is_not_in_the_file_is_refused(command, tmp_path):
    named, bare = tmp_path / "named.csv", tmp_path / "bare.csv"
    named.write_text(TEXTS["units"][0])
    bare.write_text("1,2\n3,4\n9,1")
    with pytest.raises(cr.InputError, match="0 of them match 'b'"):
        cr.Specimen(landmarks=named, name="b")
    assert cr.Specimen(landmarks=bare, name="mine").name == "mine"
    assert command("register", bare, bare, "--fixed-name", "b", "-o", tmp_path)[0] == 2


def test_bunwarpj_warps_its_source(command, tmp_path):
    rows = "".join(f"{i}\t{2 * x}\t{2 * y}\t{x}\t{y}\n" for i, (x, y) in enumerate(A))
    (path := tmp_path / "a.txt").write_text("Index\txSource\tySource\txTarget\tyTarget\n" + rows)
    assert command("register", path, path, "-o", tmp_path)[0] == 0
    assert cr.load(tmp_path / "result.json").scale == pytest.approx(2)


def test_imagej_rois(tmp_path, monkeypatch):
    roifile = pytest.importorskip("roifile")

    def roi(points, kind=roifile.ROI_TYPE.POINT, **options):
        made = roifile.ImagejRoi.frompoints(np.array(points, np.float32), **options)
        made.roitype = kind
        return made

    roi(A).tofile(tmp_path / "one.roi")
    (record,) = cr.read_landmarks(tmp_path / "one.roi")
    assert (record.name, record.outline, record.points.tolist()) == ("one", False, [*map(list, A)])
    singles = [roi([p], name=f"{k}-{i}", position=k) for k in (0, 1) for i, p in enumerate(A)]
    roifile.roiwrite(
        tmp_path / "set.zip", [*singles, roi(A, roifile.ROI_TYPE.POLYGON, name="edge")]
    )
    records = cr.read_landmarks(tmp_path / "set.zip")
    assert [record.outline for record in records] == [True, False, False]
    np.testing.assert_array_equal([record.points for record in records], [A] * 3)
    (tmp_path / "cut.roi").write_bytes((tmp_path / "one.roi").read_bytes()[:70])
    with pytest.raises(cr.InputError, match="cut short"):
        cr.read_landmarks(tmp_path / "cut.roi")
    monkeypatch.setitem(sys.modules, "roifile", None)
    with pytest.raises(cr.InputError, match="pip install roifile"):
        cr.read_landmarks(tmp_path / "one.roi")


def test_workbooks(tmp_path, monkeypatch):
    openpyxl, path = pytest.importorskip("openpyxl"), tmp_path / "a.xlsx"
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    for title, points in (("a", A), ("b", B)):
        sheet = book.create_sheet(title)
        for row in [["Wings"], [], ["point", "X", "Y"]]:
            sheet.append(row)
        for i, point in enumerate(points):
            sheet.append([i + 1, *(None if np.isnan(v) else v for v in point)])
    book.save(path)
    records = cr.read_landmarks(path)
    assert [record.name for record in records] == ["a", "b"]
    np.testing.assert_array_equal([record.points for record in records], [A, B])
    book.create_sheet("ages").append([1, 30])
    book.save(path)
    with pytest.warns(cr.ConformalWarning, match="left out sheet 'ages'"):
        assert len(cr.read_landmarks(path)) == 2
    sheet["B4"] = "=1+1"
    book.save(path)
    with pytest.raises(cr.InputError, match="'b', line 4: a formula"):
        cr.read_landmarks(path)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    with pytest.raises(cr.InputError, match="OpenDocument"):
        cr.read_landmarks(tmp_path / "a.ods")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(cr.InputError, match="pip install openpyxl"):
        cr.read_landmarks(path)


@pytest.mark.slow
def test_a_folder_with_a_file_to_each_specimen(command, tmp_path):
    (folder := tmp_path / "in").mkdir()
    (folder / "README.txt").write_text("Two leaves.")
    for name, drawing in zip(("é", "b"), drawings()["leaf"], strict=True):
        np.savetxt(folder / f"{name}_landmarks.txt", drawing.landmarks)
    alone = cr.study(folder)
    assert (alone.names, alone.reference.image) == (["b_landmarks", "é_landmarks"], None)
    for name, drawing in zip(("é", "b"), drawings()["leaf"], strict=True):
        Image.fromarray(drawing.image).save(folder / unicodedata.normalize("NFD", f"{name}.png"))
    assert command("study", folder, "-o", tmp_path / "out")[0] == 0
    losses = {cr.load(path).loss for path in (tmp_path / "out/registrations").iterdir()}
    assert all(loss.endswith("+landmarks") for loss in losses)
    (folder / "c.txt").write_text("1 2\n3 four")
    with pytest.warns(cr.ConformalWarning, match="1 of 3 files were left out.*c.txt"):
        assert len(cr.read_landmarks(folder)) == 2


@pytest.mark.parametrize(
    ("name", "count", "size"),
    [
        ("stereomorph/scaled.txt", 1, 10),
        ("morphoj/export.txt", 3, 10),
        ("morphoj/rows.txt", 3, 10),
        ("nts-morphologika/pairs.nts", 3, 10),
        ("nts-morphologika/rows.nts", 3, 10),
        ("nts-morphologika/morphologika.txt", 3, 10),
        ("deeplabcut/CollectedData.csv", 3, 4),
        ("elastix-bunwarpj/w0.pts", 1, 10),
        ("elastix-bunwarpj/bunwarpj.txt", 2, 10),
        ("roi-and-json/w0.roi", 1, 10),
        ("roi-and-json/RoiSet.zip", 1, 10),
        ("roi-and-json/w0.mrk.json", 1, 10),
        ("specimens-merged/slices.csv", 3, 10),
    ],
)
def test_the_shared_cases(shared, name, count, size):
    records = cr.read_landmarks(shared / "cases" / name)
    assert [len(record.points) for record in records] == [size] * count
    assert records[0].points[0].tolist() in ([41, 119.2], [41, 119])
