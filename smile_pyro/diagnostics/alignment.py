"""Bring two fits into one frame: the model fixes neither the rotation nor the order of new clusters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from torch import Tensor

from smile_pyro.distributions.conjugate import best_rotation
from smile_pyro.results.estimate import Estimate
from smile_pyro.results.uncertainty import membership_matrix

_NEGLIGIBLE = 1e-3  # a probability; without those below it, the overlap of clusters stays sparse


class Alignment(NamedTuple):
    """How to express a fit in the frame of another.

    Attributes
    ----------
    rotation : Tensor, shape (rank, rank)
        Multiplies vectors from the right. It may reflect.
    order : LongTensor, shape (clusters,)
        For each cluster of the reference, its partner in this fit.
    """

    rotation: Tensor
    order: Tensor


def align(estimate: Estimate, reference: Estimate) -> Alignment:
    """Rotate the vectors onto the reference's, and pair unanchored clusters so that they share most codes."""
    vectors, first = estimate.values["embeddings"], reference.prior.num_anchored
    rotation = best_rotation(vectors, reference.values["embeddings"])
    ours, theirs = (membership_matrix(each)[:, first:] for each in (estimate, reference))
    ours, theirs = (each.multiply(each > _NEGLIGIBLE) for each in (ours, theirs))
    order = np.r_[:first, first + _best_partners(sparse.csr_array(theirs.T @ ours))]
    return Alignment(rotation, reference.prior.anchor.new_tensor(order))


def _best_partners(overlap: sparse.csr_array) -> np.ndarray:
    """The permutation of largest total overlap. A spare column for each row lets it stay single at first."""
    count = overlap.shape[0]
    if not count:
        return np.empty(0, int)
    overlap.data += 1
    graph = sparse.hstack([overlap, sparse.eye_array(count)], format="csr")
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    partners = min_weight_full_bipartite_matching(graph, maximize=True)[1]
    partners[partners >= count] = np.setdiff1d(np.arange(count), partners)
    return partners
