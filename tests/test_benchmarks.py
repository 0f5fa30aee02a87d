"""The benchmarks run what they can in a clone with no data beside it, and name the rest."""

import pytest

from benchmarks import common, likelihood_speed, peers, sampling_speed, targets


@pytest.fixture(autouse=True)
def no_shared_data(tmp_path, monkeypatch):
    monkeypatch.setattr(common, "DATA", tmp_path / "absent")


def test_likelihood_benchmark_times_the_shipped_cases(monkeypatch, capsys):
    monkeypatch.setattr(likelihood_speed, "REPEATS", 1)
    likelihood_speed.main()
    printed = capsys.readouterr().out
    assert "Left out G:" in printed
    assert "Left out cd4-mcd813-ml: ../shared/data/cd4.csv is absent" in printed
    assert "| btheb-us-reml, Kenward-Roger |" in printed
    assert "| chicks-mcd-ml |" in printed


def test_sampling_benchmark_keeps_simulated_and_shipped_cases(capsys):
    assert sampling_speed.available(list(sampling_speed.CASES)) == ["3,000 subjects", "btheb"]
    assert capsys.readouterr().out.count("Left out") == 3


def test_the_targets_keep_the_shipped_case(capsys):
    assert targets.available(list(targets.SAMPLED)) == ["milk", "schools"]
    assert capsys.readouterr().out.count("Left out") == 6


def test_every_peer_that_cannot_run_is_named(monkeypatch, capsys):
    monkeypatch.delenv("CMDSTAN", raising=False)
    peers.main()
    printed = capsys.readouterr().out
    for name in ("mmrm on fev", "mmrm on bcva", "lmerTest on cd4", "lme4 on lectures", "Stan and brms"):
        assert f"Left out {name}" in printed
