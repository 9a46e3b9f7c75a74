from pathlib import Path

import pytest

from tests.cli.inline import invoke

SMALL = "--users=1", "--elements=4", "--draws=1", "--sdr-draws=0", "--out=results"


def test_evaluate_is_told_what_its_files_leave_open():
    Path("Tx2Rx0.txt").write_text("1\n2e-08\n-80\n0\n95\n30\n85\n210\n")
    Path("offsets.txt").write_text("0\n1.5\n-3\n2\n")
    files = "--rays=Tx2Rx0.txt", "--offsets=offsets.txt"
    with pytest.raises(ValueError, match="--offsets-unit"):
        invoke("evaluate", *SMALL, *files)
    result = invoke("evaluate", *SMALL, *files, "--offsets-unit=radians", "--transmitter=2")
    assert "note: Tx2Rx0.txt: assuming 60 GHz" in result.stderr
    assert "Tx2Rx0, K=1" in result.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--transmitter=1"], "need a ray file"),
        (["--rays=rays.csv", "--ray-units=grads"], "--ray-units takes some of degrees"),
        (["--rays=rays.csv", "--ray-units=Loss,db"], "both db and loss"),
        (["tracking", "--rays=rays.csv", "--ray-units=loss"], "has one snapshot"),
    ],
)
def test_bad_options(options, message):
    Path("rays.csv").write_text("0,a,80,40,30,5,1\n")
    with pytest.raises(ValueError, match=message):
        invoke("evaluate", *options)
