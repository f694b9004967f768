"""Words that exclude each other in any clinical name, such as "acute" and "chronic".

A large vocabulary shows such pairs by itself (see `twins`). One that has only one of the two cannot.
"""

from collections.abc import Iterable

# Each line is one choice. Commas part its alternatives, and the words of one alternative mean the same.
_CHOICES = """
acute, subacute, chronic
benign, malignant
congenital, acquired
primary, secondary
mild slight, moderate, severe
early, late
open, closed
partial incomplete, complete
high increased elevated raised, low decreased reduced
maximum peak, minimum trough
free, total
upper superior, lower inferior
anterior, posterior
dorsal, ventral
medial, lateral
proximal, distal
internal inner, external outer
deep, superficial
ascending, descending
afferent, efferent
flexion flexor, extension extensor
systolic, diastolic
inspiratory inspired, expiratory expired
arterial artery, venous vein
atrial, ventricular
male, female
maternal, fetal
bacterial, viral, fungal
blood serum plasma, urine, csf cerebrospinal, stool feces, saliva, sputum
oral po, intravenous injection injectable inj, topical, rectal, ophthalmic
"""
_PREFIXES = "hyper hypo, brady tachy, micro macro, pre post, intra extra, supra infra, endo exo, ab ad"
_SHORTEST_STEM = 4

_WORDS = {
    word: (line.split(",")[0], alternative)
    for line in _CHOICES.strip().splitlines()
    for alternative in line.split(", ")
    for word in alternative.split()
}
_STARTS = {prefix: pair for pair in _PREFIXES.split(", ") for prefix in pair.split()}
_ANY_START = tuple(_STARTS)


def read_choices(words: Iterable[str]) -> dict[str, dict[str, str]]:
    """For each choice that some lower-case words make, the first word for each alternative that they name.

    Two words with opposite prefixes, such as "hypokalemia" and "hyperkalemia", make the same choice.
    """
    choices: dict[str, dict[str, str]] = {}
    for word in words:
        if word in _WORDS:
            choice, alternative = _WORDS[word]
            choices.setdefault(choice, {}).setdefault(alternative, word)
        elif word.startswith(_ANY_START):
            prefix = next(each for each in _STARTS if word.startswith(each))
            if len(stem := word.removeprefix(prefix)) >= _SHORTEST_STEM:
                choices.setdefault(f"{_STARTS[prefix]}: {stem}", {})[prefix] = word
    return choices
