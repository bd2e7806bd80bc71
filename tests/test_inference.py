"""The laws of the solver, on problems that have nothing to do with telescopes."""

import attrs
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import plain_estimator
from gaiacal.inference.evidence import _evidence, starting_scales, sweep
from gaiacal.inference.priors import DataSet, Factor, PriorBasis, ScalePrior
from gaiacal.inference.solver import Solution
from gaiacal.inference.sums import Sums, Unknowns
from gaiacal.kernels.matrices import add_transposed_product
from gaiacal.kernels.products import Regressors, Scores

LINKS, COUNT = 4, 60
# Two plain regressors and one for each link, which scale up to three shapes.
UNKNOWNS = Unknowns(np.array([[1, 1, 1], [0, 1, 1], *[[1, 1, 0]] * LINKS], bool), LINKS, 1)
SIZE = len(UNKNOWNS)
CELLS = np.array([[0, 1, 2 + link, 3 + link] for link in range(LINKS - 1)])
seeds = st.integers(0, 2**32)


def observed(rng, truth=None):
    """Regressors, roots, residuals, and the design matrix that those stand for."""
    values, cell = rng.normal(size=(COUNT, 4)), rng.integers(len(CELLS), size=COUNT)
    roots, phi = rng.normal(size=(COUNT, 5, 3)), np.zeros((COUNT, 2 + LINKS))
    np.put_along_axis(phi, CELLS[cell], values, axis=1)
    design = (phi[:, None, :, None] * roots[:, :, None])[:, :, UNKNOWNS.present]
    residuals = rng.normal(size=(COUNT, 5)) + (0 if truth is None else design @ truth)
    return Regressors(values, cell, CELLS), roots, residuals, design


def summed(regressors, roots, residuals, _, rows=slice(None)):
    part = Regressors(regressors.values[rows].T, regressors.cell[rows], CELLS)
    sums = Sums.empty(UNKNOWNS, np.zeros(SIZE))
    sums.add_information(part, roots[rows])
    values, bases = (
        np.pad(a[rows], [(0, 0), (0, 11), (0, 0)][: a.ndim]) for a in (residuals, roots)
    )
    sums.gradient[:] = UNKNOWNS.gradient(part, Scores(values, np.arange(len(values)), bases))
    return sums


def basis(rows, mixing=None):
    return PriorBasis(sparse.csr_array(rows), np.ones(len(rows)), mixing)


def problem(seed, sets):
    """Data sets in a tree, with factors of every scope; and their scales."""
    rng = np.random.default_rng(seed)
    shared, alone = (basis(rng.normal(size=(3, SIZE))) for _ in range(2))
    mixed = basis(rng.normal(size=(2, SIZE)), rng.normal(size=(2, 2)))
    data = [
        DataSet(
            summed(*observed(rng)),
            rng.normal(size=SIZE),
            [
                Factor(ScalePrior("all"), None, shared),
                Factor(ScalePrior("field"), n % 2, shared, rng.normal(size=2), most=2),
                Factor(ScalePrior("across the tree"), n // 2, mixed),
                Factor(ScalePrior("own"), n, alone),
            ],
            1e9,  # so that no loading is left out
            (n % 2, n),
        )
        for n in range(sets)
    ]
    return data, {factor.key: rng.uniform(0.1, 2) for each in data for factor in each.factors}


def posteriors(data, scales):
    return Solution(data, scales).each(
        lambda _, found: (found.coefficients, found.covariance(np.eye(SIZE))), with_covariance=True
    )


@given(seeds)
def test_sums_are_the_normal_equations(seed):
    *_, residuals, design = observations = observed(np.random.default_rng(seed))
    sums, design = summed(*observations), design.reshape(-1, SIZE)
    expected = design.T @ design
    expected[np.diag_indices(SIZE)] *= np.where(np.arange(SIZE) < UNKNOWNS.head, 1, 1.001)  # slack
    np.testing.assert_allclose(plain_estimator.dense(sums), expected, atol=1e-4)
    np.testing.assert_allclose(sums.projected(sparse.eye_array(SIZE).tocsr()), expected, atol=1e-4)
    np.testing.assert_allclose(sums.gradient, residuals.ravel() @ design, atol=1e-10)


@given(seeds, st.permutations(range(COUNT)), st.lists(st.integers(0, COUNT), max_size=4))
def test_sums_add_in_any_order_and_split_and_about_any_anchor(seed, order, cuts):
    observations = observed(rng := np.random.default_rng(seed))
    whole, total = summed(*observations), Sums.empty(UNKNOWNS, np.zeros(SIZE))
    for rows in np.split(np.array(order), sorted(cuts)):
        total.absorb(summed(*observations, rows).about(rng.normal(size=SIZE)))
    np.testing.assert_allclose(total.gradient, whole.gradient, atol=1e-9)
    np.testing.assert_allclose(*map(plain_estimator.dense, (total, whole)), atol=1e-4)


@given(seeds)
def test_sums_that_pass_through_many_runs_stay_the_normal_equations(seed):
    *_, residuals, design = observations = observed(rng := np.random.default_rng(seed))
    sums, same = summed(*observations), sparse.eye_array(SIZE).tocsr()
    fresh, design = plain_estimator.dense(sums), design.reshape(-1, SIZE)
    for _ in range(20):
        sums = sums.transformed(UNKNOWNS, same, rng.normal(size=SIZE)).about(rng.normal(size=SIZE))
    np.testing.assert_allclose(plain_estimator.dense(sums), fresh, rtol=1e-12)
    expected = (residuals.ravel() - design @ sums.anchor) @ design
    np.testing.assert_allclose(sums.gradient, expected, atol=1e-3)  # the side's rounding


@given(seeds, st.integers(1, 6))
def test_the_posterior_is_the_dense_one(seed, sets):
    data, scales = problem(seed, sets)
    expected, evidence = plain_estimator.posterior(data, scales)
    for ours, theirs in zip(posteriors(data, scales), expected, strict=True):
        np.testing.assert_allclose(ours[0], theirs[0], atol=1e-8)
        np.testing.assert_allclose(ours[1], theirs[1], atol=1e-10)
    assert Solution(data, scales).log_evidence == pytest.approx(evidence, rel=1e-9)


@given(seeds, st.integers(1, 5))
def test_more_data_never_raise_an_uncertainty(seed, sets):
    data, scales = problem(seed, sets)
    before = posteriors(data, scales)
    data[0].sums.absorb(summed(*observed(np.random.default_rng(seed + 1))))
    for (_, old), (_, new) in zip(before, posteriors(data, scales), strict=True):
        assert np.linalg.eigvalsh(old - new).min() > -1e-10


def settled_scales(truths, priors):
    """Each prior is that of a factor of all unknowns, in each data set alone."""
    rng, every = np.random.default_rng(0), basis(np.eye(SIZE))
    data = [
        DataSet(
            summed(*observed(rng, truth)),
            np.zeros(SIZE),
            [Factor(prior, n, every) for prior in priors],
            5.0 * COUNT,
            (n,),
        )
        for n, truth in enumerate(truths)
    ]
    scales, history = starting_scales(data, {}), []
    for _ in range(6):
        history.append(scales := sweep(data, scales, lambda *_: None)[0])
    return history


def test_the_evidence_finds_a_common_scale_and_an_odd_owners_own():
    truths = (
        np.random.default_rng(1).normal(size=(20, SIZE)) * np.array([5.0, *[0.2] * 19])[:, None]
    )
    scales = settled_scales(truths, [ScalePrior("x")])[-1]
    assert scales["x", 0] == pytest.approx(5, rel=0.4)
    assert [scales["x", n] for n in range(1, 20)] == pytest.approx([0.2] * 19, rel=0.25)


def test_the_evidence_calls_for_nothing_in_noise():
    assert settled_scales(np.zeros((20, SIZE)), [ScalePrior("x")])[-1] == {}


def test_factors_that_explain_the_same_thing_never_all_leave():
    first = ScalePrior("a", causes=frozenset("c"))
    priors = [first, attrs.evolve(first, name="b"), attrs.evolve(first, name="c")]
    for scales in settled_scales(np.random.default_rng(2).normal(size=(1, SIZE)), priors):
        assert np.linalg.norm(list(scales.values())) > 0.4


def test_rounding_along_an_unseen_direction_calls_for_no_scale():
    evidence = _evidence(np.array([1e-5]), np.array([[1 + 1e-7]]), 1e-6, 1.0)
    assert evidence.max() < 1e-3


@given(seeds, st.integers(0, 5), st.integers(1, 70))
def test_a_sparse_product_is_the_dense_one(seed, first, columns):
    rng = np.random.default_rng(seed)
    rows, dense = rng.normal(size=(7, 15)) * (rng.random((7, 15)) < 0.4), rng.random((9, columns))
    total = np.ones((columns, 7))
    add_transposed_product(total, sparse.csr_array(rows), first, dense)
    np.testing.assert_allclose(total, 1 + (rows[:, first : first + 9] @ dense).T, atol=1e-12)
