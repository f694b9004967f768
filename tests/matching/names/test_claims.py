"""Other codes' claims on a concept."""

import numpy as np
import pytest

from smile_pyro.matching.names.claims import Claims

TEXTS = np.arange(40)
FIT = np.tile([0.9, 0.5, 0.4], (40, 1))


def test_a_claim_counts_against_a_concept_only_where_codes_have_their_own():
    own = Claims(TEXTS, (TEXTS[:, None] + [0, 1, 2]) % 40, FIT, (40, 100))
    shared = Claims(TEXTS, np.c_[TEXTS // 4, 20 + TEXTS, 60 + TEXTS], FIT, (40, 100))
    assert own.worth < -2 and shared.worth > 2


def test_a_text_does_not_compete_with_itself_however_many_codes_have_it():
    claims = Claims(np.array([0, 0, 1]), np.array([[0], [0], [1]]), np.ones((3, 1)), (3, 2))
    other = 1 - np.exp(-2 * 2 / 3)  # Tied texts have the mean rank, 2 of 3.
    expected = np.array([[0, other], [other, 0], [other, other]])
    assert claims(np.arange(3), np.tile([0, 1], (3, 1))) == pytest.approx(expected) and claims.worth == 0
