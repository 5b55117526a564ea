import nibabel
import numpy as np
from PIL import Image

import mri_permlrcs as pl
from mri_permlrcs.cli import demo
from mri_permlrcs.cli.main import main


def test_the_demo_repairs_its_scan_and_draws_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(demo, "SHAPE", (40, 48))
    monkeypatch.setattr(demo, "FRAMES", 12)
    assert main(["demo", "-o", str(tmp_path / "out")]) == 0
    said = capsys.readouterr().out
    assert "100% of the readouts" in said and "delay is within 0.0" in said
    image = nibabel.load(tmp_path / "out/demo.nii.gz")
    assert image.shape == (48, 40, 1, 12)
    truth = pl.simulate_scan("heart", shape=(40, 48), frames=12)
    assert truth.score({"img": image.get_fdata().T[:, 0]})["error"] < 0.1
    with Image.open(tmp_path / "out/demo.gif") as animation, Image.open(tmp_path / "out/demo.png") as sheet:
        assert animation.n_frames == 12
        assert np.mean(np.array(sheet.convert("L")) < 100) > 0.2


def test_earlier_files_are_kept(tmp_path, capsys):
    (tmp_path / "demo.png").write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 2
    assert "--force" in capsys.readouterr().err
    assert main(["demo", "-o", str(tmp_path / "demo.png")]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
