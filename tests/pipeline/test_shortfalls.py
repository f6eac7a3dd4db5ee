import pytest

from propercoadd_cli.pipeline.simulate import write_stack
from propercoadd_cli.simulate.spec import StackSpec
from tests.pipeline.stacks import coadd_of


@pytest.mark.parametrize(
    ("fwhm", "rotation", "told"),
    [(3.0, 2, []), (1.3, 0, ["too sharp"]), (1.3, 2, ["too sharp", "dark fringes"])],
)
def test_what_sharp_frames_cost_is_told(tmp_path, fwhm, rotation, told):
    frames = write_stack(tmp_path / "frames", StackSpec(frames=3, fwhm=(fwhm, fwhm), rotation=rotation))
    warnings = " ".join(coadd_of(frames, tmp_path / "coadd.fits").warnings)
    assert [words for words in ("too sharp", "dark fringes") if words in warnings] == told
