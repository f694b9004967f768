"""What a posterior says of pairs and directions: shared clusters, credible radii and intervals on scores."""

from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse, stats
from scipy.integrate import cumulative_trapezoid
from torch import Tensor

from smile_pyro.data.checks.tables import pair_positions
from smile_pyro.distributions import VonMisesFisher
from smile_pyro.distributions.sparse import blocks
from smile_pyro.errors import InputError
from smile_pyro.inference.guides import vectors_given
from smile_pyro.inference.handlers import isolated
from smile_pyro.models import Pairs
from smile_pyro.models.sites import is_deterministic
from smile_pyro.results import draws, scores
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.tables import check_count, to_numpy

_POINTS = 1024  # of the quasi-Monte Carlo rule for a radius
_KNOT_STEP, _KNOTS = 0.05, 500  # of log(1 + concentration), in the table of angles
_NEGLIGIBLE = 1e-6  # a label's probability


def membership_matrix(estimate: Estimate) -> sparse.csr_array:
    """The label probabilities, codes x clusters."""
    assert estimate.label_logits is not None
    pattern = estimate.prior.pattern
    parts = pattern.softmax(estimate.label_logits.double()), pattern.columns, pattern.offsets
    return sparse.csr_array(tuple(map(to_numpy, parts)), pattern.shape)


def coassignment(estimate: Estimate, pairs: Any) -> pd.Series:
    """The probability that the two codes of each row share a cluster.

    It is the share of the joint draws of the labels if there are some, which no swap of clusters' names
    changes. Otherwise the codes are taken as independent.
    """
    first, second = pair_positions(estimate.data.dataset.codes, pairs, "pairs")
    matrix, shared = membership_matrix(estimate), np.empty(len(first))
    labels = (
        None if estimate.label_draws is None else to_numpy(estimate.label_draws.flatten(0, 1).T.contiguous())
    )
    for block in blocks(len(first), int(np.diff(matrix.indptr).max()) if labels is None else labels.shape[1]):
        if labels is None:
            shared[block] = matrix[first[block]].multiply(matrix[second[block]]).sum(1)
        else:
            shared[block] = (labels[first[block]] == labels[second[block]]).mean(1)
    shared[first == second] = 1
    aligned = isinstance(pairs, pd.DataFrame) and len(pairs) == len(shared)
    return pd.Series(shared.clip(max=1), pairs.index if aligned else None, name="coassignment")


def _require_posterior(estimate: Estimate, level: float, wanted: str) -> None:
    if not estimate.has_spread:
        raise InputError(
            f'{wanted} needs a posterior, but this result holds point values. Fit with guide="meanfield".'
        )
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.9; it is {level!r}.")


def center_radii(estimate: Estimate, level: float) -> pd.Series:
    """The angle around each centre, in degrees, that holds `level` of its posterior."""
    _require_posterior(estimate, level, "A credible radius")
    if estimate.draws:
        return _radii_of_draws(estimate, "centers", level, estimate.prior.names.rename("cluster"))
    radii = VonMisesFisher(estimate.values["centers"], estimate.center_concentration, False).angular_radius(
        float(level)
    )
    return pd.Series(
        np.degrees(to_numpy(radii.double())), estimate.prior.names.rename("cluster"), name="degrees"
    )


def embedding_radii(estimate: Estimate, level: float) -> pd.Series:
    """The angle around each code's vector, in degrees, that holds `level` of its posterior.

    That posterior is a mixture over labels. A draw from it lies at an angle t from the mean direction of its
    label, which lies at an angle a from the code's vector. So its cosine with that vector is
    ``cos t cos a + u sin t sin a``, where u is a coordinate of a uniform tangent. Three numbers thus make a
    draw at any rank, and one fixed set of Sobol points serves every code.
    """
    _require_posterior(estimate, level, "A credible radius")
    if estimate.draws and estimate.matching is None:
        return _radii_of_draws(estimate, "embeddings", level, estimate.data.dataset.codes)
    entries = membership_matrix(estimate)
    entries = sparse.csr_array(entries.multiply(entries > _NEGLIGIBLE))
    for_label, log_angles, tangent = _rule(estimate.data.rank)
    cosine, concentration = _mixture_components(estimate, entries)
    knot = (concentration.log1p() / _KNOT_STEP).clamp(max=_KNOTS - 1.001)
    cumulative, offsets = torch.as_tensor(np.r_[0, entries.data.cumsum()]), torch.as_tensor(entries.indptr)
    points, quantiles = torch.arange(_POINTS), []
    for block in blocks(entries.shape[0], 8 * _POINTS):
        start, end = cumulative[offsets[:-1][block], None], cumulative[offsets[1:][block], None]
        entry = torch.searchsorted(cumulative, start + for_label * (end - start)) - 1
        below, along = knot[entry].long(), cosine[entry]
        angle = log_angles[below, points].lerp(log_angles[below + 1, points], knot[entry].frac()).exp()
        drawn = angle.cos() * along + tangent * angle.sin() * (1 - along.square()).sqrt()
        quantiles.append(np.quantile(drawn.numpy(), 1 - float(level), axis=1, method="hazen"))
    radii = np.degrees(np.arccos(np.concatenate(quantiles).clip(-1, 1)))
    return pd.Series(radii, estimate.data.dataset.codes, name="degrees")


def _radii_of_draws(estimate: Estimate, site: str, level: float, index: pd.Index) -> pd.Series:
    chords = to_numpy((estimate.draws[site].flatten(0, 1) - estimate.values[site]).norm(dim=-1).double())
    radii = 2 * np.arcsin((np.quantile(chords, level, axis=0) / 2).clip(max=1))
    return pd.Series(np.degrees(radii), index, name="degrees")


def _mixture_components(estimate: Estimate, entries: sparse.csr_array) -> tuple[Tensor, Tensor]:
    """Of ``q(V | z)`` at each entry: the cosine of its mode with the code's vector, and its concentration."""
    rows, labels = (estimate.prior.anchor.new_tensor(each) for each in entries.nonzero())
    vectors, parts = estimate.values["embeddings"], []
    with isolated(0), torch.no_grad():
        for block in blocks(len(rows), vectors.shape[1]):
            given = vectors_given(estimate, labels[block], rows[block])
            chord = (given.loc - vectors[rows[block]]).norm(dim=1).double()  # exact at small angles too
            parts.append(torch.stack([(1 - chord.square() / 2).clamp(min=-1), given.concentration.double()]))
    cosine, concentration = torch.cat(parts, 1).cpu()
    return cosine, concentration


@lru_cache(maxsize=4)
def _rule(rank: int) -> tuple[Tensor, Tensor, Tensor]:
    """For each point: a uniform number for the label, the log of t at each knot, and u."""
    label, angle, tangent = (stats.qmc.Sobol(3, scramble=False).random(_POINTS) + 0.5 / _POINTS).T
    table = []
    for concentration in np.expm1(_KNOT_STEP * np.arange(_KNOTS)):
        grid = np.linspace(0, min(np.pi, (rank**0.5 + 8) / (concentration + 1e-9) ** 0.5), 2048)[1:]
        log_density = (rank - 2) * np.log(np.sin(grid)) - 2 * concentration * np.sin(grid / 2) ** 2
        mass = cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
        table.append(np.log(np.interp(angle, mass / mass[-1], grid)))
    half = rank / 2 - 1
    coordinate = 2 * stats.beta.ppf(tangent, half, half) - 1 if half else np.sign(tangent - 0.5)
    return torch.tensor(label), torch.tensor(np.array(table)), torch.tensor(coordinate)


def score_intervals(
    estimate: Estimate, by: str, pairs: Any, level: float, count: int, seed: int
) -> pd.DataFrame:
    """The median and the central interval of each pair's score over draws from the posterior."""
    _require_posterior(estimate, level, "An interval")
    check_count("draws", count, 2)
    seed, component, like = draws.check_seed(seed), scores.KINDS[by], estimate.prior.anchor
    first, second = pair_positions(estimate.data.dataset.codes, pairs, "pairs")
    relation = scores.relation_numbers(estimate, component, pairs)
    rows, drawn = like.new_tensor(np.union1d(first, second)), np.empty((count, len(first)), np.float32)
    estimate, pattern = _with_coefficients(estimate, component), estimate.prior.pattern
    by_cosine = component in estimate.scored_by_cosine
    ends = np.searchsorted(to_numpy(rows), [first, second]) if by_cosine else np.array([first, second])
    with isolated(seed), torch.no_grad():
        for row, values in zip(drawn, draws.draw_values(estimate, count, rows), strict=True):
            sites = draws.sites_at(estimate, values, component)
            values |= {name: site["value"] for name, site in sites.items() if is_deterministic(site)}
            if by_cosine:  # its score reads no vector but the pair's
                at_draw = replace(estimate, values=values | {"embeddings": values["embeddings"][rows]})
            else:
                certain = pattern.columns == values.pop("labels")[pattern.rows]
                at_draw = replace(estimate, values=values, label_logits=certain.to(values["centers"]).log())
            row[:] = scores.score_positions(at_draw, component, ends[0], ends[1], relation)
    quantiles = np.quantile(drawn, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0, overwrite_input=True)
    aligned = isinstance(pairs, pd.DataFrame) and len(pairs) == len(first)
    return pd.DataFrame(quantiles.T, pairs.index if aligned else None, ["lower", "median", "upper"], float)


def _with_coefficients(estimate: Estimate, component: str) -> Estimate:
    """Leave a fitted component one pair: enough for it to state its coefficients, after `assign` too."""
    matrix, fitted = estimate.values.get(f"{component}_matrix"), getattr(estimate.data, component)
    if matrix is not None and not matrix.any():
        return estimate
    zero = estimate.prior.anchor.new_zeros(1)
    return draws.with_pairs(
        estimate, {component: Pairs(zero, zero, fitted.label.new_ones(1), zero, fitted.relations)}
    )
