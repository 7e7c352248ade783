"""The demos of integral operators, at their small size."""

import pytest


def test_fredholm(run):
    results = run("fredholm").results
    assert len(results) == 3
    for ours, reference in results.values():
        assert ours == pytest.approx(reference, rel=1e-5)


def test_karhunen_loeve(run):
    demo = run("karhunen_loeve")
    assert demo.values == pytest.approx(demo.reference, rel=2e-3)


def test_caputo(run):
    errors = run("caputo").errors
    assert len(errors) == 3
    assert max(errors.values()) < 1e-3
