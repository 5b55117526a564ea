"""A small file in the layout of each public data set gives the right image from the command in datasets/README.md."""

import re
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
from lopsided import grid, header_text, radial, sampled, series, spiral, write_with_header
from scan_files import acquisition, grid_acquisitions, noise, relative_error, run, write_hdf5, write_mat5, write_mat73

import mri_permlrcs as pl
from mri_permlrcs.io.datasets import DATA_SETS

README = (Path(__file__).parents[2] / "datasets" / "README.md").read_text(encoding="utf-8")
COMMANDS = {
    name: shlex.split(text) for name, text in re.findall(r"^\| ([^|`]+) \| `mri-permlrcs (.+?)` \|", README, re.M)
}
pytestmark = pytest.mark.filterwarnings("ignore::mri_permlrcs.OrderWarning")


@pytest.fixture
def documented(tmp_path, monkeypatch, capsys):
    """Write the command's input, run it, and return the image (frames, [z,] y, x) and the NIfTI header."""
    monkeypatch.chdir(tmp_path)

    def documented(name, write, *more):
        command = COMMANDS[name]
        write(Path(command[1]))
        assert run(*command, *more, "--no-repair") == 0
        assert f"Read like {name}: " in capsys.readouterr().out
        image = nibabel.load(min(Path().glob("*.nii.gz"), key=lambda path: len(path.name)))
        volumes = image.get_fdata().T
        return volumes[:, 0] if volumes.shape[1] == 1 else volumes, image.header

    return documented


def test_each_data_set_has_a_command():
    assert set(COMMANDS) == {known.name for known in DATA_SETS}


@pytest.mark.parametrize("pilot_tone", [0, 1, "off"])
def test_ocmr(documented, pilot_tone):
    img = series((18, 24), 5)
    values = grid(np.pad(img, [(0, 0), (0, 0), (12, 12)]))[..., 8:]
    values[..., [0, 1, 2, -1]] += 50 * (pilot_tone == 1)
    more = f"""<sequenceParameters><TR>38.5</TR></sequenceParameters><userParameters><userParameterLong>
        <name>PilotTone</name><value>{pilot_tone}</value></userParameterLong></userParameters>"""
    items = grid_acquisitions(values, "phase", center_sample=16)
    found, header = documented(
        "OCMR", lambda path: write_with_header(path, items, (48, 18, 1), (24, 18, 1), more=more, vendor="SIEMENS")
    )
    assert relative_error(found, img) < 0.02
    assert header.get_zooms() == pytest.approx((2, 3, 5, 0.0385))


def test_usc_speech(documented):
    img, arms = series((20, 20), 26), spiral(13, 20, 50)
    coord = np.tile(arms, (4, 1, 1)).reshape(26, 2, 50, 2)
    values = sampled(img, coord, 4).swapaxes(1, 2).reshape(52, 4, 50)
    points = np.concatenate([arms[..., ::-1] / 20, np.linalg.norm(arms, axis=-1, keepdims=True)], axis=-1)
    items = [acquisition(values[n], traj=points[n % 13], line=n % 13, center_sample=0) for n in range(52)]
    found, _ = documented(
        "USC speech", lambda path: write_with_header(path, items, (20, 20, 1), more="", kind="spiral")
    )
    assert relative_error(found, img) < 0.08
    assert "readouts_per_frame=2 " in pl.load(COMMANDS["USC speech"][1]).notes[-1]


@pytest.mark.parametrize(
    ("variable", "write", "frames", "coils"),
    [
        ("kspace_full", write_mat73, 5, 3),
        ("kspace_sub04", write_mat5, 5, 3),
        ("kus", write_mat73, 5, 3),
        ("kspace", write_mat73, 1, 3),
        ("kspace", write_mat5, 5, 10),
        ("kspace_single_full", write_mat73, 5, 1),
    ],
)
def test_cmrxrecon(documented, variable, write, frames, coils):
    img = series((18, 24), frames)
    slices = np.stack([img, 2 * img[:, ::-1]], axis=1)
    values = np.stack([grid(slices[:, n], coils) for n in range(2)], axis=1)
    if variable == "kus":  # spokes of single points
        points = np.rint(np.array([9, 12]) + radial(frames, 14, 24) * (0.75, 1)).astype(int)
        mask = np.zeros((frames, 18, 24), bool)
        mask[np.arange(frames)[:, None, None], points[..., 0] % 18, points[..., 1] % 24] = True
        values *= mask[:, None, None]
    elif variable == "kspace_sub04":
        values[..., [0, 2, 3, 15, 16], :] = 0
    found, _ = documented("CMRxRecon", lambda path: write(path, **{variable: values.T.squeeze()}))
    assert relative_error(found, slices) < 0.03


@pytest.mark.parametrize("coils", [1, 3])
def test_fastmri(documented, coils):
    img = series((18, 24), 2)
    values = grid(np.pad(img, [(0, 0), (2, 2), (12, 12)]), coils).swapaxes(2, 3).squeeze()
    others = {
        "ismrmrd_header": header_text((48, 22, 1), (24, 18, 1), fov=(96, 68.2, 5)),
        "reconstruction_rss": np.abs(img),
    }
    found, header = documented("fastMRI", lambda path: write_hdf5(path, kspace=values, **others))
    assert relative_error(found[0], img) < 0.02
    assert header.get_zooms()[:3] == pytest.approx((2, 3.1, 5))


def test_fastmri_breast(documented):
    volume, kz, plane = series((7, 14, 14), 2), np.arange(-3, 4), radial(2, 24, 14)
    coord = np.concatenate(np.broadcast_arrays(kz[:, None, None, None], plane[:, None]), axis=-1)[..., 1:]
    values = sampled(volume, coord.reshape(2, -1, 28, 3)).reshape(2, 3, 7, 24, 28)[:, :, 1:]
    values = values.transpose(0, 3, 4, 1, 2).reshape(48, 28, 3, 6)  # the centre is partition 2 of 6

    def write(path):
        write_hdf5(path, kspace=np.stack([values.real, values.imag]))

    found, _ = documented("fastMRI breast", write, "--part", "slice=4")
    assert relative_error(found, volume[:, 4]) < 0.08
    whole = pl.load(COMMANDS["fastMRI breast"][1], readouts_per_frame=24)
    assert relative_error(pl.reconstruct(whole, repair=False, show_pbar=False).img, volume) < 0.08


def test_nyu_grasp(documented):
    img, coord = series((16, 20), 4), radial(4, 21, 20) * np.float32([0.8, 1])
    k = (coord[..., 1] / 20 + 1j * coord[..., 0] / 16).reshape(84, 40).T
    values = sampled(img, coord).transpose(3, 0, 2, 1).reshape(40, 84, 3)
    found, _ = documented("NYU GRASP", lambda path: write_mat5(path, kdata=values, k=k, w=abs(k), b1=noise(20, 16, 3)))
    assert relative_error(found, img) < 0.05


@pytest.mark.parametrize("order", [(3, 2, 0, 1), (2, 3, 0, 1)])
def test_nyu_low_rank_plus_sparse(documented, order):
    img = series((18, 24), 5)
    values = grid(img)
    for frame in range(5):
        values[frame, :, [*range(frame % 2, 6, 2), *range(12 + frame % 2, 18, 2)]] = 0
    values = values.transpose(order)
    found, _ = documented("NYU L+S", lambda path: write_mat5(path, kdata=values, b1=values[:, :, 0]))
    assert relative_error(found, img) < 0.03


@pytest.mark.parametrize("first", [16, 22])
def test_harvard_radial_cine(documented, first):
    img = series((16, 16), 5)
    values = np.pad(sampled(img, np.tile(radial(1, 28, 16, np.pi / 28), (5, 1, 1, 1))), [(0, 0)] * 3 + [(16, 16)])
    values[..., :first] = 0
    values = values.transpose(0, 3, 2, 1)[None]
    found, _ = documented(
        "Harvard radial cine", lambda path: write_mat5(path, data=np.stack([values.real, values.imag], -1))
    )
    assert relative_error(found, img) < 0.05


def test_a_common_name_alone_is_not_enough_and_axes_outrank_the_table(tmp_path):
    with pytest.raises(pl.InputError, match="does not say what its axes are"):
        pl.load(write_mat5(tmp_path / "a.mat", kspace=noise(8, 6, 4, 3)))
    scan = pl.load(write_mat73(tmp_path / "b.mat", kspace_full=noise(8, 6, 4, 3)), axes="readout,ky,coil,frame")
    assert (scan.frames, scan.notes) == (3, ())
