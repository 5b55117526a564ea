import base64
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scan_files import grid_acquisitions, noise, on_grid, relative_error, run, simulate, write_ismrmrd

import mri_permlrcs as pl
from mri_permlrcs.report.coils import CoilLevels
from mri_permlrcs.report.film import Film
from mri_permlrcs.report.misfit import draw_misfit
from mri_permlrcs.report.page import render_page
from mri_permlrcs.report.section import Section

MARKUP = "<img src=x onerror=document.title='run'>"
CHROMIUM = shutil.which("chromium")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The report of a file with two slices, of which one is shuffled, and of a file that is empty."""
    folder = tmp_path_factory.mktemp("study")
    slices = [simulate(frames=8), simulate(frames=8, block_size=4)]
    lines = [a for n, made in enumerate(slices) for a in grid_acquisitions(on_grid(made.scan), counters={"slice": n})]
    files = [write_ismrmrd(folder / "Secret_scan.h5", lines, (40, 32, 1)), folder / "Secret_empty.h5"]
    files[1].touch()
    command = ("recon", *files, "--quick", "-o", folder, "--report", folder / "report.html")
    assert run(*command) == 2
    return (folder / "report.html").read_text(), slices, command


def film_of(page, number, panels, frames):
    content = base64.b64decode(re.findall(r'data:image/webp;base64,([^"]+)', page)[number])
    strip = np.array(Image.open(io.BytesIO(content)).convert("L"), float)
    return np.split(strip.reshape(frames, -1, strip.shape[1]), panels, axis=2)


def test_a_study_has_a_row_and_a_section_for_each_scan(study):
    page, slices, _ = study
    rows = re.findall(r'<a href="#scan\d">(.*?)</a>.*?"verdict">(.*?)<', page)
    assert rows == [("file 1, slice 0", "in order"), ("file 1, slice 1", "misordered"), ("file 2", "failed")]
    assert f"<td>{(slices[1].perm != np.arange(16)).sum()} of 16</td>" in page
    before, after = film_of(page, 1, panels=2, frames=8)
    assert relative_error(after, slices[1].img) < 0.15 and relative_error(before, slices[1].img) > 0.3


def test_no_patient_and_no_file_is_named_and_nothing_is_fetched(study):
    page = study[0]
    assert "Secret" not in page and "[file] is empty" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:", "#scan"}
    assert "default-src 'none'" in page


def test_a_rerun_skips_the_images_and_still_reports_on_all(study, capsys):
    page, _, command = study
    run(*command)
    assert capsys.readouterr().out.count("already finished") == 2
    again = command[-1].read_text()
    assert re.sub('base64,[^"]*', "", again) == re.sub('base64,[^"]*', "", page)


def test_a_refused_repair_reports_the_fault_with_its_size(capsys):
    pl.save("scan.npz", simulate("radial", frames=4, fault="gradient-delay").scan)
    assert run("repair", "scan.npz", "-o", "fixed.npz", "--order-only", "--report", "repair.html") == 2
    delay = re.search(r"<th>x samples</th><td>(.*?)<", Path("repair.html").read_text())[1]
    assert abs(float(delay)) == pytest.approx(1, abs=0.1)
    for name, cause in (("repair.html", "--force"), ("x.pdf", "ends in .html"), ("absent/x.html", "no folder")):
        capsys.readouterr()
        assert run("check", "scan.npz", "--report", name) == 2
        assert cause in (said := capsys.readouterr()).err and not said.out
    assert sorted(os.listdir()) == ["repair.html", "scan.npz"]


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_in_a_browser_the_film_plays_and_text_stays_text(tmp_path):
    scan = simulate(frames=8).scan
    pl.check(scan.replace(notes=(MARKUP,), warnings=(f"</script>{MARKUP}",)), report="report.html")
    offline = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-background-networking", "--disable-component-update"]
    options = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path}/profile", "--virtual-time-budget=130"]
    command = [CHROMIUM, *offline, *options, "--dump-dom", (tmp_path / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    assert "<title>K-space quality report</title>" in dom and dom.count("&lt;img src=x onerror") == 2
    assert "<button>Pause</button>" in dom and re.search(r"<output>frame [1-7]</output>", dom)


def test_a_scan_without_images_still_gets_its_report(monkeypatch):
    def refuse(*_, **__):
        raise pl.InputError("too few samples")

    monkeypatch.setattr("mri_permlrcs.report.section.reconstruct_quietly", refuse)
    scan = simulate(frames=2).scan
    page = render_page({"": Section.of(scan, pl.Finding.unchecked(scan))}, fingerprint="", censor=str)
    assert "There are no images: too few samples." in page and "Coils and noise" in page


def test_eleven_large_and_noisy_slices_stay_under_ten_megabytes():
    """Noise is the worst case for every picture's compression."""
    rng = np.random.default_rng(0)
    scan = simulate(frames=2, coils=32).scan.replace(noise=noise(32, 40))
    finding = replace(
        pl.Finding.unchecked(scan),
        verdict="in order",
        perm=np.tile(np.arange(500), (300, 1)),
        reversed=np.zeros((300, 500), bool),
        confidence=rng.random((300, 500)),
        misfit=10 ** rng.uniform(-3, 0, (300, 500)),
    )
    section = Section.of(scan, finding, rng.random((50, 200, 400), np.float32))
    page = render_page({f"slice {n}": section for n in range(11)}, fingerprint="", censor=str)
    assert len(page.encode()) < 10e6


def test_a_long_series_is_thinned_and_a_volume_shows_its_middle():
    volume = np.zeros((100, 5, 8, 8))
    volume[:, 2] = np.arange(100)[:, None, None]
    film = Film.of({"": volume}, 0.02)
    rows = np.array(Image.open(io.BytesIO(film.webp)).convert("L")).reshape(len(film.frames), -1).mean(axis=1)
    assert film.frames == list(range(0, 100, 3)) and film.seconds == pytest.approx(0.06)
    np.testing.assert_allclose(rows, np.array(film.frames) * 255 / 99, atol=3)


def test_a_spike_among_many_readouts_stays_visible():
    misfit = np.full((1000, 3000), 0.01)
    misfit[501, 1777] = 1
    draw_misfit(figure := Figure(), misfit)
    assert figure.axes[0].images[0].get_array().max() == 1


@pytest.mark.parametrize("noise_scan", [False, True])
@pytest.mark.parametrize("sampling", ["lines", "radial"])
def test_dead_and_noisy_coils_are_named(sampling, noise_scan):
    scan = simulate(sampling, coils=8, snr=np.inf).scan
    levels = np.abs(scan.ksp).max() / 300 * np.array([1, 0, 1, 1, 1, 1, 6, 1])
    unit = noise(*scan.ksp.shape)
    unit /= np.sqrt(np.mean(abs(unit) ** 2))
    ksp = scan.ksp * np.array([1, 0, 1, 0, 1, 1, 1, 1])[:, None, None] + unit * levels[:, None, None]
    samples = unit.reshape(-1, 8)[:2000].T * levels[:, None]
    found = CoilLevels.of(scan.replace(ksp=ksp, noise=samples if noise_scan else None))
    assert found.flaws == "coils 1, 3 are dead; coil 6 is noisy"
    without_signal = slice(None) if noise_scan else [1, 3]
    np.testing.assert_allclose(found.noise[without_signal], levels[without_signal], rtol=0.1)
    assert not CoilLevels.of(simulate(sampling, coils=8, coil_array="random").scan).flaws
