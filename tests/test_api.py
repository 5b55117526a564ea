import inspect
import pickle
import pydoc
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scan_files import on_grid, run

import mri_permlrcs as pl
from mri_permlrcs.keywords import as_keywords
from mri_permlrcs.recon import pipeline
from mri_permlrcs.repair import search

SMALL = {"shape": (24, 32), "frames": 8, "coils": 4, "readouts": 16}
QUICK = {"refine": False, "show_pbar": False}


@pytest.fixture(scope="module")
def simulation():
    return pl.simulate_scan(**SMALL, block_size=4)


@pytest.fixture(scope="module")
def result(simulation):
    return pl.reconstruct(simulation.scan, **QUICK)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_no_repr_is_longer_than_twelve_lines(simulation, result):
    scan = simulation.scan.replace(mps=simulation.mps, reference=simulation.clean, notes=("A note.",) * 40)
    wordy = replace(result.finding, reason="Many words. " * 500)
    A = np.random.default_rng(0).standard_normal((8, 6, 3))
    items = [scan, scan.geometry, pl.Geometry(affine=np.eye(4)), simulation, result, result.finding, wordy]
    items += [pl.scramble(scan, block_size=4), pl.solve(A.sum(axis=2), A, rank=1, block_size=1)]
    items += [pl.PermLowRankRecon(scan.ksp, scan.coord, scan.img_shape, show_pbar=False), pl.Progress("order", 1, 9)]
    classes = {item for name in pl.__all__ if inspect.isclass(item := getattr(pl, name))}
    assert classes - set(map(type, items)) == {pl.InputError, pl.OrderWarning}
    for item in items:
        lines = repr(item).splitlines()
        assert lines[0].startswith(type(item).__name__) and len(lines) <= 12 and max(map(len, lines)) <= 160
    assert "8 frames of 16 readouts, 32 samples each, from 4 coils" in repr(scan)


def test_help_explains_every_argument_and_names_no_flag():
    for name in ("check", "reconstruct", "scramble", "plot", "load", "scan_from_grid", "PermLowRankRecon", "Scan"):
        item = getattr(pl, name)
        arguments = set(inspect.signature(item).parameters) - {"path", "options"}
        assert arguments <= set(re.findall(r"\w+", item.__doc__)), name
    assert not re.search(
        r" --[a-z]", "".join(pydoc.render_doc(getattr(pl, name)) for name in pl.__all__[:-1] if name[0] != "_")
    )


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("try --unit sample --block-size 4.", "try unit='sample', block_size=4."),
        ("Try --per-frame if so, or another --block-size.", "Try per_frame=True if so, or another `block_size`."),
        ("give --fov X [Y] in mm (--traj-units 1/m)", "give fov=(X, Y) in mm (traj_units='1/m')"),
        (
            "as in --part slice=0 contrast=1, or --axes ky,coil",
            "as in part={'slice': 0, 'contrast': 1}, or axes='ky,coil'",
        ),
        ("--axes names 3 axes; see --img-shape NZ NY NX", "`axes` names 3 axes; see img_shape=(NZ, NY, NX)"),
        ("no file a--b.h5 or --odd.h5 or --odd/x", "no file a--b.h5 or --odd.h5 or --odd/x"),
    ],
)
def test_flags_become_keywords(flags, keywords):
    assert as_keywords(flags) == keywords


def test_python_is_told_of_keywords_and_the_command_line_of_flags(simulation, capsys, monkeypatch):
    doubtful = replace(pl.Finding.unchecked(simulation.scan), verdict="inconsistent", reason="Try --per-frame.")
    pl.save("scan.npz", simulation.scan)
    with pytest.raises(pl.InputError, match="replace it with force=True"):
        pl.save("scan.npz", simulation.scan)
    with pytest.raises(pl.InputError, match=r"multiply by img_shape$"):
        simulation.scan.replace(coord=simulation.scan.coord / 32)
    monkeypatch.setattr(pipeline, "check", lambda *_, **__: doubtful)
    monkeypatch.setattr(search, "check", lambda *_, **__: doubtful)
    assert pl.check("scan.npz").reason == "Try per_frame=True."
    with pytest.warns(pl.OrderWarning, match="per_frame=True") as caught:
        pl.reconstruct("scan.npz", **QUICK)
    assert caught[0].filename == __file__
    run("recon", "scan.npz", "--quick", "-o", "out.npz")
    assert "Try --per-frame." in capsys.readouterr().err


@pytest.mark.parametrize("function", ["check", "reconstruct", "scramble"])
def test_what_is_no_scan_is_told_what_is_wanted(function, simulation):
    for wrong, advice in (
        (simulation, r"pass its \.scan"),
        (simulation.scan.ksp, "scan_from_grid"),
        ("x.h5", "no file"),
    ):
        with pytest.raises(pl.InputError, match=advice):
            getattr(pl, function)(wrong)


def test_a_zero_filled_array_becomes_a_scan():
    lines = pl.simulate_scan(**SMALL, sampling="lines").scan
    grid = on_grid(lines)
    for scan in (pl.scan_from_grid(grid), pl.scan_from_grid(grid.T, "readout,ky,coil,frame")):
        assert scan.img_shape == (24, 32)
        assert np.array_equal(scan.ksp, lines.ksp) and np.array_equal(scan.coord, lines.coord)
    for wrong, cause in ((grid[0], "name its axes"), (abs(grid), "only real numbers"), (grid * 0, "only zeros")):
        with pytest.raises(pl.InputError, match=cause):
            pl.scan_from_grid(wrong)


def test_an_earlier_finding_is_used_and_not_searched_for_again(simulation, result):
    again = pl.reconstruct(simulation.scan, finding=pl.check(simulation.scan), **QUICK)
    np.testing.assert_array_equal(again.img, result.img)
    swapped = replace(result.finding, perm=result.perm[::-1])
    assert np.array_equal(pl.reconstruct(simulation.scan, finding=swapped, **QUICK).perm, swapped.perm)
    other = pl.simulate_scan(**SMALL | {"readouts": 12}).scan
    for scan, options, cause in ((other, {}, "does not fit"), (simulation.scan, {"repair": False}, "fixes the order")):
        with pytest.raises(pl.InputError, match=cause):
            pl.reconstruct(scan, finding=result.finding, **options)
    with pytest.raises(pl.InputError, match="takes a Scan"):
        result.finding.restore("scan.h5")


def test_the_callback_follows_every_step(simulation):
    seen = []
    pl.reconstruct(simulation.scan, max_iter=3, callback=seen.append, show_pbar=False)
    assert list(dict.fromkeys(progress.stage for progress in seen)) == ["order", "maps", "low rank", "refinement"]
    assert [progress.step for progress in seen] == list(range(1, len(seen) + 1))
    assert [progress.step == progress.steps for progress in seen] == [False] * (len(seen) - 1) + [True]


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.cfl", "a.nii.gz"])
def test_a_saved_result_is_loaded_and_scored(name, simulation, result):
    pl.save(name, result, complex_values=True)
    np.savez("truth.npz", **simulation.truth_arrays())
    loaded = pl.load_result(name)
    np.testing.assert_array_equal(loaded.img, result.img)
    assert np.array_equal(loaded.perm, simulation.perm) and loaded.finding.describe() == result.finding.describe()
    assert loaded.geometry.frame_time == result.geometry.frame_time
    assert pl.score("truth.npz", name) == pytest.approx(pl.score(simulation, result))


def test_results_of_the_release_are_loaded(request):
    loaded = pl.load_result(request.path.parent / "released/0.1.0/lines.result.npz")
    assert loaded.img.shape == (3, 8, 6) and loaded.finding.verdict == "in order"


def test_a_result_without_its_sidecar_has_only_images(simulation, result, tmp_path):
    _, sidecar = pl.save("a.nii", result)
    for content, cause in (("{", "damaged"), ('{"format_version": 9}', "update"), (None, "no sidecar")):
        sidecar.write_text(content) if content else sidecar.unlink()
        with pytest.raises(pl.InputError, match=cause):
            pl.load_result("a.nii")
    assert set(pl.score(simulation, "a.nii")) == {"error", "moving_error", "ssim"}


def test_arrays_and_findings_are_scored(simulation, result):
    truth = np.ones((2, 8, 8))
    half = truth * (np.arange(8) < 4)
    assert pl.score(truth, 3j * half)["error"] == pytest.approx(np.sqrt(0.5))
    assert pl.score(simulation, result.finding) == {"readouts_right": 1.0}
    with pytest.raises(pl.InputError, match="holds no img"):
        pl.score(truth, simulation.scan)


@pytest.mark.parametrize("sampling", ["radial", "lines"])
def test_operators_pickle_after_use(sampling):
    made = pl.simulate_scan(**SMALL, sampling=sampling, snr=np.inf)
    operator = pl.frame_operators(made.scan.coord, made.scan.img_shape, made.mps)[0]
    operator.N(made.img[0])
    copy = pickle.loads(pickle.dumps(operator))
    np.testing.assert_allclose(copy(made.img[0]), made.scan.ksp[0], atol=1e-3 * abs(made.scan.ksp).max())


def test_plot_draws_the_images_and_the_order(simulation, result):
    figure = pl.plot(simulation, result, simulation.scan)
    panels = {axes.get_title() or axes.get_ylabel(): axes for axes in figure.axes}
    shown = panels["Truth"].images[0].get_array()
    assert any(np.allclose(shown, abs(frame)) for frame in simulation.img)
    points = np.vstack([dots.get_offsets() for dots in panels["true minus stored position"].collections])
    assert dict(points.tolist()) == dict(enumerate(simulation.perm - np.arange(16)))
    assert {"Result", "dB, relative to the strongest coil"} <= set(panels)
    for wrong, cause in ((), "something to draw"), ((np.ones(3),), "shape"), ((result, result.img[1:]), "one shape"):
        with pytest.raises(pl.InputError, match=cause):
            pl.plot(*wrong)
