"""Embedded calibration lines are readouts, and a separate reference scan is the scan's `reference`."""

import pickle

import h5py
import ismrmrd
import numpy as np
import pytest
import scipy.io
from scan_files import (
    SHARED_DATA,
    acquisition,
    encoding_xml,
    fft2,
    needs_shared_data,
    noise,
    on_grid,
    read_acquisitions,
    read_cfl,
    spokes,
    write_ismrmrd,
    write_twix_blocks,
)

import mri_permlrcs as pl
from mri_permlrcs.batch.tasks import list_tasks
from mri_permlrcs.io.source import ReadOptions

GRID, REFERENCE = noise(3, 2, 16, 20), noise(2, 16, 20, seed=1)
ENCODED = (20, 16, 1)
EVEN, CENTRAL, BETWEEN = range(0, 16, 2), range(5, 11), (5, 7, 9)
ONLY, BOTH, COIL_CORRECTION = 20, 21, 29


@pytest.fixture
def load(tmp_path):
    def load(acquisitions, encoded=ENCODED, recon=None, options=None, **header):
        return pl.load(write_ismrmrd(tmp_path / "a.h5", acquisitions, encoded, recon, **header), **(options or {}))

    return load


def imaging(lines=EVEN, frames=range(3), flags=(), counters=None, **fields):
    return [
        acquisition(GRID[k, :, j], line=j, flags=flags, counters={"repetition": k, **(counters or {})}, **fields)
        for k in frames
        for j in lines
    ]


def separate(values=REFERENCE, lines=CENTRAL, shift=0, **fields):
    return [acquisition(values[:, j], line=j + shift, flags=[ONLY], **fields) for j in lines]


def masked(grid, lines, columns=slice(None)):
    mask = np.zeros(grid.shape[-2:])
    mask[list(lines), columns] = 1
    return grid * mask


def assert_holds(scan, lines=EVEN, reference=None):
    np.testing.assert_array_equal(on_grid(scan), masked(GRID, lines))
    assert (scan.reference is None) == (reference is None)
    if reference is not None:
        np.testing.assert_allclose(on_grid(scan.reference), reference[None], rtol=1e-6)


@pytest.mark.parametrize("mode", [None, "other", "embedded", "interleaved"])
def test_embedded_lines_are_readouts_in_the_order_of_the_file(load, mode):
    scan = load(imaging(BETWEEN, flags=[ONLY]) + imaging(), mode=mode)
    assert_holds(scan, [*EVEN, *BETWEEN])
    assert (scan.coord[0, :, 0, 0] + 8).tolist() == [*BETWEEN, *EVEN]


def test_embedded_lines_in_the_first_frame_only(load):
    scan = load(imaging() + imaging(BETWEEN, [0], [ONLY]))
    assert scan.present.sum(axis=1).tolist() == [11, 8, 8] and scan.reference is None
    np.testing.assert_array_equal(on_grid(scan)[0], masked(GRID[0], [*EVEN, *BETWEEN]))


def test_embedded_lines_may_repeat_those_of_other_frames(load):
    even = imaging(EVEN, [0, 2]) + imaging(BETWEEN, [0, 2], [ONLY])
    scan = load(even + imaging(range(1, 16, 2), [1]) + imaging((6, 8, 10), [1], [ONLY]))
    assert scan.present.sum(axis=1).tolist() == [11] * 3 and scan.reference is None


def test_embedded_lines_in_the_first_average_only(load):
    scan = load(imaging() + imaging(BETWEEN, flags=[ONLY]) + imaging(counters={"average": 1}))
    assert_holds(scan, [*EVEN, *BETWEEN])


@pytest.mark.parametrize(
    "stray", [{"line": 5}, {"line": 6}, {"line": 99}, {"partition": 1}, {"counters": {"phase": 1}}]
)
def test_a_line_that_fills_no_gap_is_not_embedded(load, stray):
    extra = acquisition(noise(2, 20), flags=[ONLY], **{"line": 3} | stray)
    assert_holds(load([*imaging(), *imaging(BETWEEN, flags=[ONLY]), extra], mode="embedded"), [*EVEN, *BETWEEN])


def test_lines_embedded_in_the_first_echo_are_the_reference_of_the_second(tmp_path):
    first = imaging((0, 2, 4, 12, 14)) + imaging(BETWEEN, flags=[ONLY]) + imaging((6, 8, 10), flags=[BOTH])
    path = write_ismrmrd(tmp_path / "a.h5", first + imaging(counters={"contrast": 1}), ENCODED)
    one, two = (task.read() for task in list_tasks([str(path)], ReadOptions()))
    assert_holds(one, [*EVEN, *BETWEEN])
    np.testing.assert_array_equal(on_grid(two.reference), masked(GRID, CENTRAL))


def test_a_trajectory_for_the_imaging_lines_still_fits(load, tmp_path):
    np.save(tmp_path / "traj.npy", spokes(3, 8, 20, (16, 20)))
    scan = load(imaging() + imaging(BETWEEN, flags=[ONLY]), options={"traj": tmp_path / "traj.npy"})
    assert (scan.readouts, scan.reference) == (8, None)


def test_calibration_lines_alone_are_the_scan(load):
    assert_holds(load(imaging(CENTRAL, flags=[ONLY]), mode="separate"), CENTRAL)


@pytest.mark.parametrize("mode", [None, "other", "separate", "external"])
def test_lines_that_repeat_imaging_lines_are_a_reference(load, mode):
    assert_holds(load(separate() + imaging(), mode=mode), reference=masked(REFERENCE, CENTRAL))


def test_the_header_outranks_the_data(load):
    assert_holds(load(separate(lines=BETWEEN) + imaging(), mode="separate"), reference=masked(REFERENCE, BETWEEN))


def test_a_reference_in_a_repetition_of_its_own_adds_no_frame(load):
    scan = load(imaging() + separate(counters={"repetition": 3}))
    assert_holds(scan, reference=masked(REFERENCE, CENTRAL))


@pytest.mark.parametrize(("columns", "centre"), [(slice(6, 14), 4), (slice(7, 20), 3)])
def test_a_reference_with_shorter_readouts(load, columns, centre):
    scan = load(separate(REFERENCE[..., columns], center_sample=centre) + imaging(), mode="embedded")
    assert_holds(scan, reference=masked(REFERENCE, CENTRAL, columns))


def test_a_reference_that_counts_its_lines_from_zero(load):
    assert_holds(load(separate(shift=-5) + imaging()), reference=masked(REFERENCE, CENTRAL))


def test_siemens_converter_states_the_centre_line(load):
    lines = separate(lines=range(2, 12), shift=-2)
    for item in lines:
        item.idx.user[5] = 6
    assert_holds(load(lines + imaging(), vendor="SIEMENS"), reference=masked(REFERENCE, range(2, 12)))


@pytest.mark.parametrize("average", [0, 1])
def test_repeats_of_the_reference_are_averaged(load, average):
    scan = load(separate() + separate(3 * REFERENCE, counters={"average": average}) + imaging())
    assert_holds(scan, reference=masked(2 * REFERENCE, CENTRAL))


def test_reversed_reference_lines_are_turned(load):
    backward = [acquisition(REFERENCE[:, j, ::-1], line=j, flags=[ONLY, 22], center_sample=9) for j in BETWEEN]
    assert_holds(load(separate(lines=(6, 8, 10)) + backward + imaging()), reference=masked(REFERENCE, CENTRAL))


def test_a_coarse_reference_of_a_large_image(load):
    lines = [acquisition(noise(2, 256), line=j) for j in range(0, 256, 2)]
    reference = load(separate(shift=120) + lines, (256, 256, 1)).reference
    np.testing.assert_array_equal(reference.ksp[0], REFERENCE[:, CENTRAL])
    assert reference.coord[0, 0, 0].tolist() == [-3, -10] and max(reference.img_shape) < 32


def test_a_reference_in_an_encoding_of_its_own(load):
    values = REFERENCE[:, :8, :10]
    lines = separate(values, range(7), encoding_space_ref=1)
    scan = load(lines + imaging(), second=encoding_xml((10, 8, 1), voxel=(4, 6, 5), centre=3))
    assert_holds(scan, reference=np.roll(masked(values, range(7)), 1, axis=1))


@pytest.mark.parametrize("width", [10, 40])
def test_a_reference_with_other_readout_oversampling(load, width):
    def kspace(width):
        return fft2(np.pad(REFERENCE[..., :10], [(0, 0), (0, 0), (width // 2 - 5,) * 2])) * width**0.5

    lines = separate(kspace(width), encoding_space_ref=1)
    scan = load(lines + imaging(), ENCODED, (10, 16, 1), second=encoding_xml((width, 16, 1), (10, 16, 1)))
    np.testing.assert_allclose(on_grid(scan.reference)[0], masked(kspace(20), CENTRAL), atol=1e-4)


def test_a_reference_with_a_wider_field_of_view_has_finer_steps(load):
    scan = load(separate(encoding_space_ref=1) + imaging(), second=encoding_xml(ENCODED, voxel=(2, 6, 5)))
    assert (scan.reference.img_shape, scan.reference.coord[0, :, 0, 0].tolist()) == (
        (8, 20),
        [-1.5, -1, -0.5, 0, 0.5, 1],
    )


@pytest.mark.parametrize("stored", [True, False])
def test_spokes_with_a_cartesian_reference(load, tmp_path, stored):
    coord = spokes(3, 16, 20, (16, 20))
    np.save(tmp_path / "traj.npy", coord)
    readouts = [
        acquisition(GRID[k, :, j], traj=coord[k, j, :, ::-1] if stored else None, line=j, counters={"repetition": k})
        for k, j in np.ndindex(3, 16)
    ]
    options = {} if stored else {"traj": tmp_path / "traj.npy"}
    scan = load(separate(encoding_space_ref=1) + readouts, options=options, kind="radial", second=encoding_xml(ENCODED))
    np.testing.assert_array_equal(scan.coord, coord)
    np.testing.assert_array_equal(on_grid(scan.reference)[0], masked(REFERENCE, CENTRAL))


def test_a_volume(load):
    volume, reference = noise(2, 6, 16, 20), noise(2, 6, 16, 20, seed=1)
    lines = [acquisition(volume[:, z, y], line=y, partition=z) for z in (0, 2, 4) for y in EVEN]
    block = [acquisition(reference[:, z, y], line=y, partition=z, flags=[ONLY]) for z in (2, 3, 4) for y in CENTRAL]
    scan = load(block + lines, (20, 16, 6))
    assert (scan.readouts, scan.reference.readouts) == (24, 18)
    np.testing.assert_array_equal(on_grid(scan.reference)[0, :, 2:5, 5:11], reference[:, 2:5, 5:11])
    gaps = [item for item in block if item.idx.kspace_encode_step_1 % 2 or item.idx.kspace_encode_step_2 % 2]
    scan = load(gaps + lines, (20, 16, 6))
    assert (scan.readouts, scan.reference) == (24 + 12, None)


def test_every_part_gets_the_reference_of_its_slice_also_in_a_worker(tmp_path):
    lines = [item for s in (0, 1, 3) for item in separate((s + 1) * REFERENCE, counters={"slice": s})]
    lines += separate(9 * REFERENCE, counters={"slice": 1, "contrast": 1})
    for s, c, n in np.ndindex(3, 2, 2):
        lines += imaging(counters={"slice": s, "contrast": c, "set": n})
    tasks = list_tasks([str(write_ismrmrd(tmp_path / "a.h5", lines, ENCODED))], ReadOptions())
    assert len(tasks) == 12
    for task in pickle.loads(pickle.dumps(tasks)):
        scale = [[1, 1], [2, 9], [0, 0]][task.part["slice"]][task.part["contrast"]]
        assert_holds(task.read(), reference=masked(scale * REFERENCE, CENTRAL) if scale else None)


def test_the_body_coil_s_lines_are_left_out(load):
    scan = load(separate(REFERENCE[:1]) + separate() + imaging())
    assert_holds(scan, reference=masked(REFERENCE, CENTRAL))


@pytest.mark.parametrize(
    "lines",
    [
        separate(REFERENCE[:1]),
        separate(REFERENCE * np.nan),
        separate(REFERENCE * 0),
        separate(discard_pre=30),
        separate(encoding_space_ref=2),
        separate(encoding_space_ref=1),
        separate(read_dir=(0, 1, 0)),
        separate() + separate(partition=1),
    ],
    ids=["other coils", "NaN", "zeros", "no samples", "no encoding", "folded", "turned", "a volume"],
)
def test_a_reference_that_cannot_be_used_is_left_out(load, lines):
    assert_holds(load(lines + imaging(read_dir=(1, 0, 0)), second=encoding_xml(ENCODED, voxel=(2, 2, 5))))


@pytest.mark.parametrize(
    ("vendor", "kept"), [("SIEMENS", True), ("Siemens Healthineers", True), ("GE", False), ("", False)]
)
def test_only_siemens_flags_imaging_lines_as_coil_correction(load, vendor, kept):
    scan = load(imaging() + imaging(BETWEEN, flags=[COIL_CORRECTION]), vendor=vendor)
    assert_holds(scan, [*EVEN, *BETWEEN * kept])


def test_coil_correction_on_every_line(load):
    lines = imaging(flags=[COIL_CORRECTION]) + imaging(BETWEEN, flags=[COIL_CORRECTION, ONLY])
    for vendor in ("SIEMENS", ""):
        assert_holds(load(lines, vendor=vendor), [*EVEN, *BETWEEN])
    with pytest.raises(pl.InputError, match="no imaging data"):
        load(lines, vendor="GE")


@pytest.mark.parametrize(("samples", "line"), [(8, 1), (20, 2)])
def test_a_true_coil_correction_scan_from_siemens_is_left_out(load, samples, line):
    extra = acquisition(noise(2, samples), line=line, flags=[COIL_CORRECTION])
    assert_holds(load([extra, *imaging()], vendor="SIEMENS"))


@pytest.fixture
def load_twix(tmp_path):
    pytest.importorskip("twixtools")

    def load(calibration, mode):
        lines = [(GRID[k, :, j], [], {"Lin": j, "Rep": k}) for k in range(3) for j in EVEN]
        return pl.load(write_twix_blocks(tmp_path / "a.dat", calibration + lines, 16, 20, mode))

    return load


@pytest.mark.parametrize("mode", [1, 2])
def test_twix_with_embedded_lines(load_twix, mode):
    lines = [(GRID[k, :, j], ["PATREFSCAN"], {"Lin": j, "Rep": k}) for k in range(3) for j in BETWEEN]
    assert_holds(load_twix(lines, mode), [*EVEN, *BETWEEN])


@pytest.mark.parametrize(("mode", "lines"), [(1, range(2, 12)), (4, range(3, 12, 2)), (256, range(3, 12, 2))])
def test_twix_with_a_reference_of_its_own_size_and_centre(load_twix, mode, lines):
    columns = slice(4, 16) if mode == 1 else slice(None)
    blocks = [(REFERENCE[:, j, columns], ["PATREFSCAN"], {"Lin": j - 2, "CenterLin": 6}) for j in lines]
    assert_holds(load_twix(blocks, mode), reference=masked(REFERENCE, lines, columns))


@needs_shared_data
@pytest.mark.parametrize("echo_planar", [True, False])
def test_the_reference_of_measured_epi(tmp_path, echo_planar):
    """The scan's own blocks, put first as a reference: as they are but with another ghost, or as plain lines."""
    twixtools = pytest.importorskip("twixtools")
    path = SHARED_DATA / "twix" / "epi.dat"
    measurements, alone = twixtools.read_twix(str(path), verbose=False), pl.load(path)
    blocks = [block.convert_to_local() for block in twixtools.read_twix(str(path), verbose=False)[-1]["mdb"]]
    blocks = [block for block in blocks if echo_planar or block.is_image_scan()]
    for block in blocks:
        block.add_flag("PATREFSCAN")
        if not echo_planar:
            block.remove_flag("REFLECT")
        elif block.is_flag_set("REFLECT"):
            block.data = 1j * block.data
    measurements[-1]["mdb"][:0] = blocks
    twixtools.write_twix(measurements, str(tmp_path / "a.dat"))
    scan = pl.load(tmp_path / "a.dat")
    np.testing.assert_array_equal(scan.ksp, alone.ksp)
    wanted = alone.ksp if echo_planar else np.stack([block.data for block in blocks], axis=1)[None]
    np.testing.assert_allclose(scan.reference.ksp, wanted, atol=1e-4 * np.abs(wanted).max())


def test_other_programs_find_a_saved_reference_and_only_it_raises_the_version(load, tmp_path):
    scan = load(separate() + imaging())
    for version, item in ((1, scan.replace(reference=None)), (2, scan)):
        for suffix in (".npz", ".mat", ".h5", ".cfl"):
            pl.save(tmp_path / f"b{suffix}", item, force=True)
        with h5py.File(tmp_path / "b.h5") as file, np.load(tmp_path / "b.npz") as archive:
            header, arrays = ismrmrd.xsd.CreateFromDocument(file["dataset/xml"][0]), dict(archive)
        matlab = scipy.io.loadmat(tmp_path / "b.mat")
        assert arrays["format_version"] == matlab["format_version"] == version
        assert header.userParameters.userParameterLong[0].value == version
        assert f"format_version {version}\n" in (tmp_path / "b.hdr").read_text()
    (encoding,) = header.encoding
    assert encoding.parallelImaging.calibrationMode.value == "separate"
    assert encoding.parallelImaging.accelerationFactor.kspace_encoding_step_1 == 2
    flagged = [item.data for item in read_acquisitions(tmp_path / "b.h5") if item.is_flag_set(ONLY)]
    for values in (np.stack(flagged, axis=1), arrays["reference_ksp"][0], matlab["reference_ksp"][0]):
        np.testing.assert_array_equal(values, REFERENCE[:, CENTRAL])
    np.testing.assert_array_equal(read_cfl(tmp_path / "b_reference.cfl").squeeze().T, masked(REFERENCE, CENTRAL))


def test_a_saved_reference_that_is_damaged_or_missing_is_named(load, tmp_path):
    scan = load(separate() + imaging())
    pl.save(tmp_path / "b.cfl", scan)
    (tmp_path / "b_reference.cfl").unlink()
    with pytest.raises(pl.InputError, match=r"reference scan of .*b_reference\.cfl"):
        pl.load(tmp_path / "b.cfl")
    arrays = {"ksp": scan.ksp, "coord": scan.coord, "img_shape": scan.img_shape, "reference_ksp": REFERENCE}
    np.savez(tmp_path / "b.npz", **arrays, format_version=2)
    with pytest.raises(pl.InputError, match="needs reference_coord"):
        pl.load(tmp_path / "b.npz")
    np.savez(tmp_path / "b.npz", **arrays)
    assert_holds(pl.load(tmp_path / "b.npz"))
