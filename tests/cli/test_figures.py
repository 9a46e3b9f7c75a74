"""`bscontrol evaluate` and `bscontrol bench`."""

import csv
import json
import sys

import numpy as np
import pytest

from bscontrol.lab.quality import stored_beams
from bscontrol.lab.quality.stored_beams import FixedCase
from bscontrol.lab.speed import benchmark, kernel_targets
from tests.cli.inline import invoke

RAYS = "snapshot,user,gain_db,phase_deg,aod_az_deg,aod_el_deg,delay_ns\n" + "".join(
    f"0,{user},-70,0,{60 + 15 * user},0,0\n" for user in range(5)
)


def bscontrol(line):
    result = invoke(*line.split())
    assert result.exit_code == 0, result.output
    return result


def read_csv(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


@pytest.mark.long
def test_evaluate_draws_both_figures_and_judges_the_targets(tmp_path):
    pytest.importorskip("cvxpy")
    pytest.importorskip("matplotlib")
    result = bscontrol("evaluate --draws 2 --sdr-draws 1")
    out = tmp_path / "results"
    for name in ("scores", "min-snr", "gain-error"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert {"SDR-FD", "SDR-CA, true channel", "subarray", "auto"} < {
        row["method"] for row in read_csv(out / "min-snr.csv")
    }
    for row in read_csv(out / "targets.csv"):
        within = [float(row[key]) <= float(row[f"target_{key}"]) for key in ("gap_db", "probes")]
        assert row["met"] == str(all(within))
    assert "| 1.0 dB on 112 |" in (out / "targets.md").read_text(encoding="utf-8")
    assert "--data" in result.stderr
    real = {row["scenario"]: row for row in read_csv(out / "real.csv")}
    assert real["weak users"]["target_probes"] == "256"
    assert all(1 <= float(row["sweeps"]) < float(row["probes"]) for row in real.values())
    assert float(real["unknown offsets"]["subarray_gap_db"]) > 6
    assert "2.0 dB, nine in ten" in (out / "steering.md").read_text(encoding="utf-8")


def test_evaluate_scores_boards_with_stored_beams(monkeypatch):
    strong, drowned = FixedCase(16, 1, 18, 128), FixedCase(16, 1, -60, 128)
    monkeypatch.setattr(stored_beams, "FIXED_CASES", (strong, drowned))
    document = json.loads(bscontrol("evaluate stored --draws 3 --json").stdout)
    assert [row["slots"] for row in document["writable"]] == [0, 64]
    assert all(0.3 < row["gap_db"] < 3 for row in document["writable"])
    assert [row["loss_db"] for row in document["fixed"]] == pytest.approx([0, 100], abs=1)


def test_evaluate_without_the_extra_still_gives_its_tables(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    result = bscontrol("evaluate --only snr --draws 1")
    assert "ALTER, true channel" in result.stdout
    assert result.stderr.count('pip install ".[lab]"') == 2
    assert not list(tmp_path.rglob("*.png"))


def test_evaluate_scores_a_ray_file_through_offsets(tmp_path):
    name = "=1+$\\x[red]雪"
    (tmp_path / f"{name}.csv").write_text(RAYS)
    (tmp_path / "offsets.csv").write_text(
        "element,offset_deg\n" + "".join(f"{n},{n * n * 47 % 360}\n" for n in range(16))
    )
    line = (
        f"evaluate --rays {name}.csv --broadside 90 --users 2 --draws 5 --snr-db 30 --out o --json"
    )
    scores = json.loads(bscontrol(f"{line} --offsets offsets.csv").stdout)["scores"]
    gaps = {row["method"]: row["gap_db"] for row in scores}
    assert gaps["auto"] < 1.5 < 6 < gaps["subarray"]
    assert scores[0]["scenario"] == f"{name}, K=2, unknown offsets"
    assert read_csv(tmp_path / "o" / "scores.csv")[0]["scenario"].startswith("'")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ("--channels h.npy --samples 128 --noise-free", "h, K=2"),
        ("--elements 8 --bandwidth-mhz 400 --irregular", "K=2, 400 MHz, irregular array"),
    ],
)
def test_evaluate_scores_a_wide_band(tmp_path, options, name):
    np.save(tmp_path / "h.npy", np.exp(1j * np.arange(48).reshape(3, 2, 8) ** 2))
    scores = json.loads(bscontrol(f"evaluate {options} --users 2 --draws 1 --json").stdout)[
        "scores"
    ]
    assert scores[0]["scenario"].endswith(name)
    assert min(row["gap_db"] for row in scores) > 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--broadside 10", "needs a ray file"),
        ("--users 2 --only gain", "standard scenarios"),
        ("--rays rays.csv --broadside inf", "finite"),
        ("--rays rays.csv --users 6", "the most is 5"),
        ("--rays rays.csv --broadside 270", "behind the array"),
        ("--elements 2000", "2 to 1024 elements"),
        ("--seed 1 tracking", "put options after tracking"),
        ("--channels rays.csv", "not a .npy, .npz or .mat file"),
        ("--channels h.npy --irregular", "excludes"),
        ("--carrier-ghz 60", "needs a band"),
        ("--bandwidth-mhz nan", "a bandwidth is"),
        ("--data nowhere", "factory_60ghz.csv"),
    ],
)
def test_evaluate_refuses_before_it_writes(tmp_path, options, cause):
    (tmp_path / "rays.csv").write_text(RAYS)
    with pytest.raises((ValueError, OSError), match=cause):
        bscontrol(f"evaluate {options}")
    assert not (tmp_path / "results").exists()


@pytest.mark.long
def test_bench_reports_every_contender_and_its_ratios(tmp_path, monkeypatch):
    pytest.importorskip("cvxpy")
    monkeypatch.setattr(benchmark, "SIZES", ((64, 3), (128, 2)))
    monkeypatch.setattr(benchmark, "_TURNS", 1)
    monkeypatch.setattr(kernel_targets, "_DRAWS", 5)
    monkeypatch.setattr(kernel_targets, "_SMALL_DRAWS", 1)
    document = json.loads(bscontrol("bench --json").stdout)

    took = {c["contender"]: c["microseconds"] for c in document["kernels"] if c["elements"] == 64}
    assert tuple(took) == benchmark.CONTENDERS
    claims = {verdict["claim"]: verdict for verdict in document["kernel-targets"]}
    claim = claims["Algorithm 2 is faster than ALTER"]
    assert claim["measured"] == pytest.approx(took["ALTER"] / took["Algorithm 2"])
    assert claim["met"] == (claim["measured"] >= 25)
    table = (tmp_path / "results" / "kernel-time.md").read_text(encoding="utf-8")
    assert table.endswith("| not run |\n")
