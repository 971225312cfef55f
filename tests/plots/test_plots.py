import json
import os
import shutil
import subprocess
from urllib.parse import unquote

import numpy as np
import pytest
from matplotlib.figure import Figure
from problems import MAPS, landmark_pair, xy

import conformal_reg as cr

HOSTILE = "<img src=x onerror=alert(1)></title><script>$\\x$ 魚"


def fitted(phi, group):
    return cr.register(*(cr.Specimen(landmarks=p) for p in landmark_pair(phi)), group)


def test_the_bent_grid_is_the_image_of_the_square_one():
    result, axes = fitted(MAPS["conformal"], "conformal"), Figure().subplots(2)
    assert cr.plot_grid(result, axes[0], side="fixed") is axes[0]
    square, bent = (
        np.concatenate(ax.collections[0].get_segments())
        for ax in (axes[0], cr.plot_grid(result, axes[1]))
    )
    z = (square @ [1, 1j] - 200 - 150j) / 100
    np.testing.assert_allclose(
        bent[abs(z) < 0.8], xy(100 * MAPS["conformal"](z) + 300)[abs(z) < 0.8], atol=0.05
    )
    assert axes[1].yaxis_inverted()


def test_growth_and_anisotropy_show_the_true_values():
    stretched = fitted(lambda z: 1.5 * z.real + 1j * z.imag, "diffeomorphic")
    values = cr.plot_anisotropy(stretched, Figure().subplots()).images[0].get_array()
    np.testing.assert_allclose(values.compressed(), 1.5, atol=1e-3)
    values = (
        cr.plot_growth(fitted(lambda z: z + 0.1 * z**2, "conformal"), Figure().subplots())
        .images[0]
        .get_array()
    )
    row = values[len(values) // 2].compressed()
    assert (np.diff(row) > 0).all()
    assert row[-1] - row[0] == pytest.approx(0.4, abs=0.06)


@pytest.fixture
def browse(tmp_path):
    """Open a page in headless Chromium, run a script on its document, and return the answer."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("needs Chromium")

    def browse(page, expression):
        probe = page.with_name("probe.html")
        probe.write_text(
            f'<iframe src="{page.name}" onload="const d = this.contentDocument; '
            "document.body.textContent = "
            f'encodeURIComponent(JSON.stringify({expression}))"></iframe>'
        )
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--allow-file-access-from-files",
            "--dump-dom",
        ]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        run = subprocess.run(
            [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}", probe.as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
            check=True,
        )
        return json.loads(unquote(run.stdout.split("<body>")[1].split("</body>")[0]))

    return browse


PICTURES = "[...d.images].every(i => i.src.startsWith('data:') && i.naturalWidth > 0)"


@pytest.mark.slow
def test_the_comparison_page_in_a_browser(command, browse, tmp_path):
    fixed, moving = landmark_pair(MAPS["affine"], 10, 0.3)
    cr.write_landmarks(tmp_path / "a.csv", [cr.LandmarkRecord(HOSTILE, fixed)])
    cr.write_landmarks(tmp_path / "b.csv", [cr.LandmarkRecord("b", moving)])
    code, printed = command("compare", tmp_path / "a.csv", tmp_path / "b.csv", "-o", tmp_path)
    assert (code, printed.startswith("The change is affine")) == (0, True)
    assert json.loads((tmp_path / "comparison.json").read_text())["best"] == "affine"
    shown = "[...d.querySelectorAll('#morph img')].flatMap((f, i) => f.offsetWidth ? [i] : [])"
    slide = (
        "(d.getElementById('time').value = 7, "
        "d.getElementById('time').dispatchEvent(new Event('input')))"
    )
    found = browse(
        tmp_path / "report.html",
        f"[d.querySelector('h1').textContent, d.scripts.length, {PICTURES}, "
        f"d.querySelector('.chosen td').textContent, {shown}, {slide} && {shown}]",
    )
    assert found[0].startswith(f"From {HOSTILE[:45]}")
    assert found[1:] == [1, True, "affine", [0], [7]]


@pytest.mark.slow
def test_the_study_page_in_a_browser(command, browse, tmp_path):
    records = [
        cr.LandmarkRecord(
            f"{HOSTILE}{i}",
            landmark_pair(lambda z, i=i: z + 0.02 * i * z**2)[1],
            covariates={HOSTILE: HOSTILE[i % 2 :]},
        )
        for i in range(5)
    ]
    cr.write_landmarks(tmp_path / "all.csv", records)
    assert command("study", tmp_path / "all.csv", "-o", tmp_path)[0] == 0
    names = "[...d.querySelectorAll('td:first-child')].map(c => c.textContent).sort()"
    assert browse(tmp_path / "report.html", f"[d.images.length, {PICTURES}, {names}]") == [
        2,
        True,
        [r.name for r in records],
    ]


def test_a_landmark_that_the_fit_misses_stays_in_view():
    fixed = np.random.default_rng(0).uniform(0, 100, (40, 2))
    moving = np.vstack([fixed[:-1], (50, 190)])
    result = cr.register(cr.Specimen(landmarks=fixed), cr.Specimen(landmarks=moving), "similarity")
    ax = cr.plot_grid(result, Figure().subplots())
    assert max(ax.get_ylim()) > 190
