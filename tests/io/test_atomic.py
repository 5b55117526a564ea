import errno
import os

import pytest

from mri_permlrcs import InputError
from mri_permlrcs.io.atomic import atomic_outputs, check_outputs


def test_outputs_appear_together_at_the_end(tmp_path):
    targets = [tmp_path / "a.nii.gz", tmp_path / "a.json"]
    with atomic_outputs(*targets) as drafts:
        for draft in drafts:
            draft.write_text(draft.name)
        assert not any(target.exists() for target in targets)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {
        name: name for name in ("a.nii.gz", "a.json")
    }


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "full")])
def test_a_failure_keeps_the_old_file_and_leaves_nothing_else(tmp_path, error):
    (old := tmp_path / "a").write_text("old")
    with pytest.raises(type(error)), atomic_outputs(old, tmp_path / "b", force=True) as drafts:
        drafts[0].write_text("new")
        raise error
    assert os.listdir(tmp_path) == ["a"]
    assert old.read_text() == "old"


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="exists"), atomic_outputs(tmp_path / "a") as (draft,):
        draft.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert (tmp_path / "a").read_text() == "theirs"


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_an_input_is_safe_under_any_name(tmp_path, link):
    (scan := tmp_path / "scan").write_text("data")
    link(scan, tmp_path / "alias")
    with pytest.raises(InputError, match="is an input"):
        check_outputs(tmp_path / "alias", force=True, inputs=[scan])


@pytest.mark.parametrize(("names", "cause"), [(["none/a"], "no folder"), (["."], "a folder"), (["a", "./a"], "both")])
def test_impossible_outputs(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        check_outputs(*(tmp_path / name for name in names), force=True)
