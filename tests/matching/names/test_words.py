"""Words, and what a vocabulary and a hospital show about them."""

import itertools

import numpy as np
import pandas as pd
import pytest

from smile_pyro.data.vocabulary import Vocabulary
from smile_pyro.matching.names.alignment import Aligner
from smile_pyro.matching.names.index import NameIndex
from smile_pyro.matching.names.matches import match_names
from smile_pyro.matching.names.tokens import split_words
from smile_pyro.matching.names.twins import Twins
from smile_pyro.matching.names.usage import Usage
from smile_pyro.matching.names.variants import likeness


def vocabulary_of(rows):
    names = pd.DataFrame(rows, columns=["concept", "name"])
    concepts = names.drop_duplicates("concept").set_index("concept").assign(category="", vocabulary="")
    return Vocabulary(concepts, names, pd.DataFrame(columns=["concept", "parent"]))


@pytest.mark.parametrize(
    ("one", "same", "other"),
    [
        ("0.50 mg", ".5MG", "50 mg"),
        ("1 g", "1,000 mg", "1 mg"),
        ("250 µg", "0.25 mg", "250 mg"),
        ("CD4- cells", "CD4 negative cells", "CD4+ cells"),
        ("age ≥ 7", "age >= 7", "age ≤ 7"),
        ("CT w/o dye", "CT without dye", "CT w/ dye"),
        ("type II", "Type two", "type III"),
        ("+ + +", "(+++)", "++"),
    ],
)
def test_one_meaning_has_one_spelling_and_another_has_another(one, same, other):
    assert split_words(one) == split_words(same) != split_words(other)


def test_forms_of_a_word_are_told_from_words_that_look_alike():
    forms = "haemoglobin hemoglobin, arteries artery, larynx laryngeal, potasium potassium, hgb hemoglobin"
    alikes = "igg igm, lip limb, hydralazine hydroxyzine, nephritis nephrosis, hypotension hypertension"
    assert all(likeness(*pair.split(), False) >= 0.8 for pair in forms.split(", "))
    assert not any(likeness(*pair.split(), False) for pair in alikes.split(", "))
    assert likeness("abduction", "adduction", False) > likeness("abduction", "adduction", True) == 0


def test_twins_are_counted_as_a_comparison_of_every_pair_of_names_counts_them():
    rng, words = np.random.default_rng(0), "ab cd ef gh ij kl".split()
    sets = sorted({tuple(sorted(rng.choice(words, rng.integers(2, 4), replace=False))) for _ in range(40)})
    rows = [(int(rng.integers(5)), " ".join(each)) for each in sets]
    index = NameIndex(vocabulary_of(rows), [], [], None)
    numbers = np.arange(len(words))
    every, same = np.zeros((2, len(words), len(words)))
    for (one, left), (two, right) in itertools.permutations(rows, 2):
        ends = set(left.split()) - set(right.split()), set(right.split()) - set(left.split())
        if len(ends[0]) == len(ends[1]) == 1:
            cell = tuple(index.spelling.words.index(end.pop()) for end in ends)
            every[cell] += 1
            same[cell] += one == two
    synonyms, contrast = Twins(index, numbers).compare(numbers, numbers)
    apart = ~np.eye(len(words), dtype=bool)
    assert same.any() and synonyms[apart] == pytest.approx((same / (every + 0.5))[apart])
    assert contrast[apart] == pytest.approx(((every - same) / (every + 0.5))[apart])


def test_a_word_that_the_hospital_always_adds_counts_for_little():
    drugs = "apixaban bumetanide clozapine dapsone enalapril".split()
    index = NameIndex(vocabulary_of(list(enumerate(drugs))), [f"{drug} tab" for drug in drugs], [], None)
    usage = Usage(index, Aligner(index, None), pd.DataFrame({"text": index.local, "name": index.names}))
    surprise = usage.surprise(index.local[0], 0, index.spelling.words_of(index.local[0]))
    assert surprise == pytest.approx(-np.log([0.1, 4.2 / 6]))  # Its own pair is left out.


def test_the_hospitals_own_word_is_learned_with_no_anchor():
    tests = "albumin amylase calcium glucose lactate lipase sodium urate zinc copper".split()
    fluids = {"urine": "urine", "synovial": "joint"}
    pairs = list(itertools.product(tests, fluids))
    vocabulary = vocabulary_of([(row, f"{test} {fluid}") for row, (test, fluid) in enumerate(pairs)])
    texts = pd.Series([f"{test} {fluids[fluid]}" for test, fluid in pairs])
    found = match_names(texts, vocabulary, pd.Series(dtype=str), None)
    wording = np.take_along_axis(
        found.features["usual_wording"][:, :20], found.candidates[:, :20].argsort(1), 1
    )
    joint = np.arange(1, 20, 2)
    assert (wording[joint, joint] > wording[joint, joint - 1] + 0.1).all()
