"""The sequences are built from gradient areas, so their trajectory is known without pypulseq's integration."""

import pickle
import sys
import warnings

import numpy as np
import pytest
from lopsided import grid, images, radial, sampled, series, spiral, write_with_header
from scan_files import (
    SHARED_DATA,
    acquisition,
    ifft2,
    needs_shared_data,
    noise,
    on_grid,
    read_acquisitions,
    relative_error,
    run,
    write_ismrmrd,
    write_twix_blocks,
)
from sequences import DWELL, FOV, KX, KY, NX, NY, RAMP, SYSTEM, Builder, gradient_echo, line, pp

import mri_permlrcs as pl
from mri_permlrcs.batch.tasks import list_tasks
from mri_permlrcs.io.source import ReadOptions

pytestmark = pytest.mark.filterwarnings("error::mri_permlrcs.OrderWarning")

IMG = series((NY, NX), 3)
GRID = grid(IMG)


@pytest.fixture
def load(tmp_path):
    """The scanner's header has another matrix, two partitions and a running number."""

    def load(builder, data, *, fov=True, **options):
        items = [acquisition(values, line=number) for number, values in enumerate(data)]
        scan = write_ismrmrd(tmp_path / "a.h5", items, (64, 64, 2))
        return pl.load(scan, traj=builder.write(tmp_path / "a.seq", fov=fov), **options)

    return load


def lines_of(values):
    return list(values.swapaxes(0, 1))


def test_lines_in_any_order_get_the_grid_and_the_field_of_view(load):
    order = np.argsort(np.abs(KY), kind="stable")
    scan = load(gradient_echo(map(line, KY[order])), lines_of(GRID[0][:, order]))
    np.testing.assert_array_equal(on_grid(scan), GRID[:1])
    assert np.array_equal(scan.coord, np.rint(scan.coord)) and scan.coord[0, :, 0, 0].tolist() == KY[order].tolist()
    assert (scan.geometry.voxel_size, scan.geometry.affine) == ((20, 15, 8), None)


def test_samples_between_grid_points_change_only_the_phase(load):
    points = np.array([line(ky, KX + 0.5) for ky in KY])
    scan = load(gradient_echo(points), lines_of(sampled(IMG[:1], points[None, ..., 1:], 1)[0]))
    np.testing.assert_allclose(np.abs(ifft2(on_grid(scan))[0, 0]), np.abs(IMG[0]), atol=1e-5)


@pytest.mark.parametrize(("step_y", "step_x", "shape"), [(1, 0.5, (12, 32)), (0.8, 1, (15, 16))])
def test_oversampling_is_cropped(load, step_y, step_x, shape):
    values = noise(2, *shape)
    ky, kx = ((np.arange(n) - n // 2) * step for n, step in zip(shape, (step_y, step_x), strict=True))
    scan = load(gradient_echo(line(k, kx) for k in ky), lines_of(values))
    np.testing.assert_array_equal(on_grid(scan)[0], values)
    assert scan.geometry.matrix == (NY, NX)
    np.testing.assert_allclose(scan.geometry.voxel_size, (20, 15, 8), rtol=1e-4)


def test_undersampled_and_partial_lines_keep_the_field_of_view(load):
    scan = load(gradient_echo(line(ky, KX[3:]) for ky in KY[::2]), lines_of(GRID[0][:, ::2, 3:]))
    assert scan.img_shape == (NY, NX)
    np.testing.assert_array_equal(on_grid(scan)[0, :, ::2, 3:], GRID[0][:, ::2, 3:])


def test_a_volume_and_a_plane_that_holds_z(load):
    values = noise(2, 4, NY, NX)
    builder = gradient_echo(line(ky, kz=kz) for kz in range(-2, 2) for ky in KY)
    np.testing.assert_array_equal(on_grid(load(builder, lines_of(values.reshape(2, -1, NX))))[0], values)
    scan = load(gradient_echo((line(0, kz=k) for k in KY), fov=FOV[[1, 0, 2]]), lines_of(GRID[0]))
    np.testing.assert_array_equal(on_grid(scan), GRID[:1])
    assert scan.geometry.voxel_size == (20, 15, 8)


def test_bipolar_echoes_need_no_labels(load):
    builder, data = Builder(), []
    for number, ky in enumerate(KY):
        builder.pulse()
        for echo, way in enumerate((1, -1, 1)):
            builder.read(line(ky)[::way])
            data.append(GRID[echo, :, number, ::way])
    np.testing.assert_array_equal(on_grid(load(builder, data, part={"contrast": 1})), GRID[1:2])
    np.testing.assert_array_equal(on_grid(load(builder, data, frames_from="ECO")), GRID)


def test_echo_planar_lines_after_noise_and_navigators_without_labels(load):
    builder, data = Builder().read(line(0)), [noise(3, NX)]
    for frame in range(3):
        builder.pulse()
        for count, number in enumerate([NY // 2] * 3 + list(range(NY))):
            builder.read(line(KY[number])[:: (-1) ** count])
            data.append(GRID[frame, :, number, :: (-1) ** count] * (1 if count >= 3 else 5))
    scan = load(builder, data)
    np.testing.assert_array_equal(on_grid(scan), GRID)
    np.testing.assert_array_equal(scan.noise, data[0])
    assert "Left out 9 acquisitions: 9 navigators." in scan.notes
    assert scan.geometry.frame_time == pytest.approx(1e-3 + 15 * (1e-3 + 4 * RAMP + NX * DWELL))


def test_a_spin_echo(load):
    builder = Builder()
    for ky in KY:
        builder.pulse(np.pi / 2)._play(np.array([0, 3, 5]) / FOV / (1e-3 + RAMP), 1e-3)
        builder.position = np.array([0, 3, 5])
        builder.pulse(np.pi, "refocusing").read(line(ky))
    np.testing.assert_array_equal(on_grid(load(builder, lines_of(GRID[0]))), GRID[:1])


def test_slices_by_their_frequency_and_frames_by_their_repeats(load):
    builder, data = Builder(), []
    for frame, number, position in np.ndindex(3, NY, 2):
        builder.pulse(freq_offset=(900, -900)[position]).read(line(KY[number]))
        data.append(GRID[frame, :, number] * (2, 1)[position])
    np.testing.assert_array_equal(on_grid(load(builder, data, part={"slice": 1})), 2 * GRID)
    merged = load(builder, data, part={"slice": 0}, repeats="average")
    np.testing.assert_allclose(on_grid(merged)[0], GRID.mean(axis=0), atol=1e-6)


def test_labels_also_in_a_worker(load, tmp_path):
    builder, data = Builder(), []
    builder.pulse().read(line(0), NOISE=1).read(line(0), NOISE=0, NAV=1)
    for number in range(3, 9):
        builder.pulse().read(line(KY[number]), NAV=0, REF=1, LIN=number)
    data += [noise(3, NX), noise(3, NX), *lines_of(7 * GRID[0][:, 3:9])]
    for number, phase, kind in np.ndindex(NY, 3, 2):
        builder.pulse().read(line(KY[number]), REF=0, LIN=number, PHS=phase, SET=kind)
        data.append(GRID[phase, :, number] * (1 + kind))
    load(builder, data, part={"set": 0})
    tasks = pickle.loads(pickle.dumps(list_tasks([str(tmp_path / "a.h5")], ReadOptions(traj=tmp_path / "a.seq"))))
    assert [task.part for task in tasks] == [{"set": 0}, {"set": 1}]
    scan = tasks[1].read()
    np.testing.assert_array_equal(on_grid(scan), 2 * GRID)
    np.testing.assert_array_equal(on_grid(scan.reference)[0, :, 3:9], 7 * GRID[0][:, 3:9])
    np.testing.assert_array_equal(scan.noise, data[0])


def test_a_label_that_the_gradients_contradict_is_reported(load):
    builder, order = Builder(), np.argsort(np.abs(KY), kind="stable")
    for count, number in enumerate(order):
        builder.pulse().read(line(KY[number]), LIN=count)
    with pytest.warns(pl.OrderWarning, match="label LIN and the sequence's gradients disagree"):
        np.testing.assert_array_equal(on_grid(load(builder, lines_of(GRID[0][:, order]))), GRID[:1])


def spokes(count=63, kz=(0,)):
    coord = radial(3, count // 3, NX)
    planes = [np.column_stack([np.full(2 * NX, z), spoke]) for spoke in coord.reshape(count, -1, 2) for z in kz]
    return gradient_echo(planes, fov=np.array([0.02, 0.32, 0.32])), coord


@pytest.mark.parametrize("pieces", [1, 4])
def test_a_stream_of_spokes_whose_events_the_scanner_may_cut_up(load, pieces):
    (builder, coord), img = spokes(), series((NX, NX), 3)
    data = [piece for frame in sampled(img, coord) for spoke in lines_of(frame) for piece in np.split(spoke, pieces, 1)]
    assert "readouts_per_frame=21" in load(builder, data).notes[-1]
    scan = load(builder, data, readouts_per_frame=21)
    np.testing.assert_allclose(scan.coord, coord, atol=1e-3)
    assert relative_error(images(scan), img) < 0.05


def test_a_stack_of_stars_is_cut_partition_by_partition(load):
    builder, coord = spokes(kz=(-2, -1, 0, 1))
    scan = load(builder, list(noise(4 * 63, 2, 2 * NX)), readouts_per_frame=21)
    assert (scan.img_shape, scan.coord[1, :5, 0, 0].tolist()) == ((4, NX, NX), [-2, -1, 0, 1, -2])
    np.testing.assert_allclose(scan.coord[:, ::4, :, 1:], coord, atol=1e-3)


def test_spiral_arms_from_free_waveforms(load):
    arms, builder, img = spiral(6, NX, 81).astype(float), Builder(fov=np.array([0.008, 0.32, 0.32])), series((NX, NX))
    for arm in arms:
        amplitudes = np.pad(np.diff(arm, axis=0), [(0, 2), (0, 0)]).T / 0.32 / SYSTEM.grad_raster_time
        gradients = [
            pp.make_arbitrary_grad(c, g, first=0, last=0, system=SYSTEM) for c, g in zip("yx", amplitudes, strict=True)
        ]
        adc = pp.make_adc(80, dwell=SYSTEM.grad_raster_time, delay=SYSTEM.grad_raster_time, system=SYSTEM)
        builder.pulse().sequence.add_block(*gradients, adc)
    coord = (arms[:, 1:-1] + arms[:, 2:]) / 2  # each sample lies in the middle of its dwell time
    coord = np.concatenate([coord, arms[:, -1:]], axis=1)
    scan = load(builder, lines_of(sampled(img, coord[None])[0]))
    np.testing.assert_allclose(scan.coord[0], coord, atol=0.08)
    assert relative_error(images(scan), img) < 0.06


def test_echoes_that_are_half_a_sample_apart_do_not_make_a_finer_grid(load):
    points = np.array([line(ky, KX + 0.5 * (ky % 2)) for ky in KY])
    scan = load(gradient_echo(points), lines_of(GRID[0]))
    np.testing.assert_allclose(scan.coord[0], points[..., 1:], atol=1e-3)
    assert scan.img_shape == (NY, NX)


def test_a_stream_of_lines_gets_a_suggestion(load):
    order = [0, -3, 2, 5, 0, -6, -1, 2, 0, 1, -3, 5, 0, -1, 1, -6]
    scan = load(gradient_echo(map(line, order)), list(noise(16, 2, NX)))
    assert "readouts_per_frame=4 cuts them into 4 frames" in scan.notes[-1]


def test_slices_in_a_sequence_of_version_1_4(tmp_path):
    builder = Builder()
    for number, position in np.ndindex(NY, 2):
        builder.pulse(freq_offset=900 * position).read(line(KY[number]))
    builder.sequence.set_definition("FOV", list(FOV[::-1]))
    builder.sequence.write(str(tmp_path / "a.seq"), v141_compat=True)
    items = [acquisition(GRID[position, :, number]) for number, position in np.ndindex(NY, 2)]
    scan = pl.load(write_ismrmrd(tmp_path / "a.h5", items, (64, 64, 2)), traj=tmp_path / "a.seq", frames_from="slice")
    np.testing.assert_array_equal(on_grid(scan), GRID[:2])


def test_a_sequence_that_the_scanner_ran_again(load):
    data = [values for frame in GRID for values in lines_of(frame)]
    np.testing.assert_array_equal(on_grid(load(gradient_echo(map(line, KY)), data)), GRID)


def test_a_sequence_without_a_field_of_view_asks_for_one(load):
    with pytest.raises(pl.InputError, match="does not define its FOV: give fov="):
        load(gradient_echo(map(line, KY)), lines_of(GRID[0]), fov=False)


def test_options_replace_the_sequence_s_sizes(tmp_path):
    sequence = gradient_echo(map(line, KY)).write(tmp_path / "a.seq", fov=False)
    np.save(tmp_path / "a.npy", GRID[0])
    scan = pl.load(tmp_path / "a.npy", axes="coil,ky,readout", traj=sequence, fov=(320, 180), img_shape=(24, 32))
    np.testing.assert_array_equal(on_grid(scan)[0, :, 6:18, 8:24], GRID[0])
    assert scan.geometry.voxel_size == (10, 7.5, 1)


def test_another_scan_s_sequence_is_refused(load):
    with pytest.raises(pl.InputError, match="12 ADC events of 16 samples, but the scan has 11 acquisitions of 16"):
        load(gradient_echo(map(line, KY)), lines_of(GRID[0])[1:])


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    items = [acquisition(values, line=40 + number) for number, values in enumerate(lines_of(GRID[0]))]
    name = "<measurementInformation><protocolName>pulseq_gre</protocolName></measurementInformation>"
    scan = write_with_header(tmp_path / "a.h5", items, (16, 8, 2), more=name)
    with pytest.raises(pl.InputError, match=r"made with Pulseq.*traj='FILE\.seq'"):
        pl.load(scan)
    sequence = gradient_echo(map(line, KY)).write(tmp_path / "a.seq")
    with pytest.raises(pl.InputError, match="holds no data: name the scan"):
        pl.load(sequence)
    monkeypatch.setitem(sys.modules, "pypulseq", None)
    with pytest.raises(pl.InputError, match=r"extra \[pulseq\]"):
        pl.load(scan, traj=sequence)


def test_twix_with_the_scanner_s_noise_scan(tmp_path):
    pytest.importorskip("twixtools")
    blocks = [(noise(3, 40), ["NOISEADJSCAN"], {})] + [(GRID[0, :, n], [], {"Lin": n}) for n in range(NY)]
    sequence = gradient_echo(map(line, KY)).write(tmp_path / "a.seq")
    scan = pl.load(write_twix_blocks(tmp_path / "a.dat", blocks, 4, 64), traj=sequence)
    np.testing.assert_array_equal(on_grid(scan), GRID[:1])
    assert scan.noise.shape == (3, 40)


def test_repair_moves_the_samples_of_lines_that_run_both_ways(tmp_path):
    truth = pl.simulate_scan(sampling="full", shape=(32, 40), frames=6, coils=4, order="centric")
    builder = gradient_echo(line(ky - 16, np.arange(-20, 20))[:: (-1) ** ky] for ky in range(32))

    def contents(scan):
        return [acquisition(scan.ksp[frame, :, ky, :: (-1) ** ky]) for frame, ky in np.ndindex(6, 32)]

    path, fixed = write_ismrmrd(tmp_path / "a.h5", contents(truth.scan), (64, 64, 2)), tmp_path / "b.h5"
    assert run("repair", path, "--traj", builder.write(tmp_path / "a.seq"), "-o", fixed) == 0
    for found, wanted in zip(read_acquisitions(fixed), contents(truth.clean), strict=True):
        assert bytes(found.getHead()) == bytes(wanted.getHead())
        np.testing.assert_array_equal(found.data, wanted.data)


@pytest.fixture
def pair(tmp_path):
    items = [acquisition(values) for values in lines_of(GRID[0])]
    return write_ismrmrd(tmp_path / "a.h5", items, (64, 64, 2)), gradient_echo(map(line, KY)).write(tmp_path / "a.seq")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_sequence_from_a_windows_editor(pair, encoding):
    scan, sequence = pair
    (saved := sequence.with_name("A.SEQ")).write_bytes(sequence.read_text().replace("\n", "\r\n").encode(encoding))
    np.testing.assert_array_equal(on_grid(pl.load(scan, traj=saved)), GRID[:1])


def test_an_edited_sequence_is_read_with_a_warning(pair):
    scan, sequence = pair
    sequence.write_text(sequence.read_text().replace("FOV 0.32 0.18 0.008", "FOV\t320  180 4"))
    with pytest.warns(pl.OrderWarning, match="signature"):
        assert pl.load(scan, traj=sequence).geometry.voxel_size == (20, 15, 4)


def test_a_truncated_sequence(pair):
    scan, sequence = pair
    text = sequence.read_text()
    for length in [*range(0, text.index("[SHAPES]"), 97), *range(text.index("[SHAPES]"), text.rindex("num_s") + 14)]:
        sequence.write_text(text[:length])
        with pytest.raises(pl.InputError):
            pl.load(scan, traj=sequence)


def test_an_overwritten_sequence_is_refused_or_doubted(pair):
    scan, sequence = pair
    content, rng = sequence.read_bytes(), np.random.default_rng(0)
    for start in rng.integers(0, content.index(b"[SIGNATURE]") - 12, 80):
        damage = rng.choice([b"\xff", b"\n", b"-7", b"99999999999", b" nan ", b"e30"])
        sequence.write_bytes(content[:start] + damage + content[start + len(damage) :])
        try:
            with warnings.catch_warnings(action="error"):
                pl.load(scan, traj=sequence)
            assert sequence.read_bytes() == content
        except pl.OrderWarning as warning:
            assert "signature" in str(warning)
        except pl.InputError as error:
            assert str(error).isprintable()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("num_samples 2", "num_samples 99999999999", "limit"),
        ("\n1 16 20000", "\n1 99999999999 20000", "limit"),
        (" 100 1000 100", " 99999999999 1000 100", "limit"),
        ("revision 0\n", "revision 9\n\nextension FUTURE 1\n", "version 1.5.9.*update pypulseq"),
    ],
)
def test_limits_and_newer_versions(pair, old, new, cause):
    scan, sequence = pair
    assert old in sequence.read_text()
    sequence.write_text(sequence.read_text().replace(old, new))
    with pytest.raises(pl.InputError, match=cause):
        pl.load(scan, traj=sequence)


def measured(name, **options):
    pytest.importorskip("twixtools")
    stem = SHARED_DATA / "pulseq" / name
    return pl.load(stem.with_suffix(".dat"), **{"traj": stem.with_suffix(".seq")} | options)


@needs_shared_data
def test_measured_gradient_echoes_show_one_phantom_the_same_way_round():
    scans = measured("01_GRE"), measured("03_GRE_3echoes_bipolar", frames_from="contrast"), measured("04a_GRE_3seg")
    first, *others = np.abs(ifft2(np.concatenate([on_grid(scan) for scan in scans])))[:, 0]
    for image in others:
        same, *mirrored = (
            np.corrcoef(first.ravel(), np.flip(image, axes).ravel())[0, 1] for axes in ((), 0, 1, (0, 1))
        )
        assert same > max(0.9, *mirrored)
    assert {scan.geometry.voxel_size for scan in scans} == {(1, 1, 3)}


@needs_shared_data
def test_measured_epi_has_its_ramps_and_needs_its_sequence():
    scan = measured("05_EPI")
    assert (scan.img_shape, scan.coord[0, :, 0, 0].tolist()) == ((128, 128), list(range(63, -65, -1)))
    assert np.diff(scan.coord[0, 0, :, 1])[[0, 75]] == pytest.approx([0.23, 1], abs=0.03)
    with pytest.raises(pl.InputError, match="made with Pulseq"):
        measured("05_EPI", traj=None)
