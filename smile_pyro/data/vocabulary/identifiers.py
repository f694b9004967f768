"""Whose identifiers a vocabulary's are: OMOP's, or the codes of SNOMED, RxNorm and the like."""

import re

import pandas as pd

_SPELLINGS = {"snomed": "snomed.*|sct|sctid", "rxnorm": "rxcui", "mesh": "msh", "loinc": "lnc", "cpt4": "cpt"}
# Vocabularies whose own codes are whole numbers, and so pass for OMOP's identifiers.
_NUMBERED = re.compile(r"snomed|rxnorm|cpt4|ndc|meddra|icd9.*|gpi|gcnseqno|cvx|(ms)?drg|dmd|omim|ciel|multum")


def plain_vocabulary_name(name: str) -> str:
    """Put a vocabulary's name or prefix in one spelling: ``SNOMEDCT_US`` is ``snomed``."""
    name = re.sub(r"[\W_]", "", name.lower())
    return next((plain for plain, others in _SPELLINGS.items() if re.fullmatch(others, name)), name)


def may_be_own_codes(concepts: pd.DataFrame) -> bool:
    """Tell whether rows of ``Vocabulary.concepts`` that are keyed by numbers may be keyed by their codes.

    They are not if a column gives other codes, or if some are of a vocabulary whose codes are no numbers.
    """
    if (concepts["code"] != "").any():
        return bool((concepts["code"] == concepts.index).any())
    return all(_NUMBERED.fullmatch(plain_vocabulary_name(name)) for name in concepts["vocabulary"].unique())
