"""Invented studies in which most concepts have a near twin, and local codes are written in another style.

The public studies have few doses, sides and signs, so these show the prior what a conflict of them means.
"""

import numpy as np
import pandas as pd
from name_studies import Study, study_of

DRUGS = """amiodarone baclofen bumetanide buspirone candesartan cefuroxime citalopram clozapine dapsone
diazepam doxazosin enalapril famotidine flecainide glipizide haloperidol indapamide ketorolac lamotrigine
linezolid meloxicam midodrine naproxen nifedipine olanzapine paroxetine quinapril ramipril sertraline sotalol
tacrolimus terbinafine topiramate valsartan verapamil zolpidem""".split()
ANALYTES = """aldosterone ammonia amylase carnitine ceruloplasmin citrate copper cortisol cystine ferritin
folate fructose galactose glycine homocysteine insulin lactate leptin lipase oxalate prolactin pyruvate renin
selenium serotonin taurine transferrin zinc""".split()
ORGANS = """ankle breast calf clavicle cornea elbow eyelid forearm heel hip humerus lung orbit ovary patella
retina scapula shoulder testis thigh thumb tibia ureter wrist""".split()
LESIONS = "abscess biopsy burn contusion injury laceration mass pain repair swelling ulcer ultrasound".split()
OWN_WORDS = {"clavicle": "collarbone", "patella": "kneecap", "contusion": "bruise", "laceration": "cut"}
OWN_WORDS |= {"tibia": "shin", "lung": "pulmonary"}
DISEASES = """appendicitis asthma bronchitis cholecystitis cirrhosis colitis diverticulitis epilepsy gastritis
glaucoma hernia nephritis pancreatitis pericarditis psoriasis sinusitis""".split()
COMPLICATIONS = "abscess bleeding coma fever gangrene obstruction perforation sepsis".split()
MEASURES = "age,heart rate,systolic pressure,ejection fraction,waist size,pack years,risk score".split(",")
SPECIMENS = "Serum,Urine,Saliva,Stool,Pleural fluid,Synovial fluid".split(",")
COURSES = "acute chronic recurrent congenital primary secondary mild severe early late".split()
FORMS = {"Oral Tablet": ["tab", "tablet", "oral tab", "PO TABS"], "Oral Capsule": ["cap", "capsule"]}
FORMS |= {"Injection": ["inj", "injection"]}
UNITS = {"Mass/volume": ["mg/dL", "ug/L"], "Moles/volume": ["mmol/L", "umol/L"], "Mass/time": ["mg/24 hr"]}
RATES = ["mg/hr", "mg/min", "mcg/kg/min", "mL/hr"]
COMPARATORS = {
    ">": ["over", ">"],
    "<": ["below", "less than"],
    ">=": ["at least", "≥"],
    "<=": ["at most", "≤"],
}

Family = list[tuple[str, str, str]]  # twins: each concept's name, a local name for it, and the local unit


def _some(rng: np.random.Generator, values: list, count: int = 3) -> list:
    return [values[place] for place in rng.permutation(len(values))[:count]]


def _dose(rng: np.random.Generator, mg: float) -> str:
    ways = [f"{mg:g} mg", f"{mg:g}mg", f"{mg:.2f} mg".lstrip("0"), f"{mg:g}"]
    return rng.choice(ways + [f"{mg * 1000:g} mcg"] * 3 * (mg < 1) + [f"{mg / 1000:g} g"] * 3 * (mg >= 500))


def strengths(rng: np.random.Generator) -> Family:
    drug, form, base = rng.choice(DRUGS), rng.choice(list(FORMS)), float(rng.choice([1, 2, 2.5, 4, 7.5]))
    doses = [base * factor for factor in _some(rng, [0.1, 1, 2, 10, 100, 1000])]
    return [
        (f"{drug} {mg:g} MG {form}", f"{drug} {_dose(rng, mg)} {rng.choice(FORMS[form])}", "") for mg in doses
    ]


def combinations(rng: np.random.Generator) -> Family:
    (one, two), doses = _some(rng, DRUGS, 2), _some(rng, [5, 10, 20, 40, 160], 2)
    local = rng.choice(["{0}/{1} {2}/{3} mg tab", "{1} {3} mg-{0} {2} mg tablet"])
    return [
        (f"{one} {a} MG / {two} {b} MG Oral Tablet", local.format(one, two, a, b), "")
        for a, b in (doses, doses[::-1])
    ]


def ratios(rng: np.random.Generator) -> Family:
    pair, local = _some(rng, ANALYTES, 2), rng.choice(["{}:{} ratio, urine", "Urine {} to {} ratio"])
    return [(f"{a}/{b} [Ratio] in Urine", local.format(a, b), "") for a, b in (pair, pair[::-1])]


def properties(rng: np.random.Generator) -> Family:
    analyte, specimen = rng.choice(ANALYTES), rng.choice(SPECIMENS)
    return [
        (f"{analyte} [{kind}] in {specimen}", f"{analyte}, {specimen}", rng.choice(UNITS[kind]))
        for kind in _some(rng, list(UNITS), 2)
    ]


def rates(rng: np.random.Generator) -> Family:
    drug = rng.choice(DRUGS)
    return [(f"{drug} dose rate in {unit}", f"{drug} dose rate", unit) for unit in _some(rng, RATES, 2)]


def specimens(rng: np.random.Generator) -> Family:
    analyte = rng.choice(ANALYTES)
    return [
        (f"{analyte} crystals in {each}", f"{each} {analyte} crystals", "") for each in _some(rng, SPECIMENS)
    ]


def sides(rng: np.random.Generator) -> Family:
    lesion, organ = rng.choice(LESIONS), rng.choice(ORGANS)
    local = rng.choice(["{0} {1} {2}", "{1} {2}, {0}", "{2} of {1} ({0})"])
    ways = {"left": ["left", "L", "Lt"], "right": ["right", "R", "Rt"], "bilateral": ["bilat", "bilateral"]}
    return [
        (f"{lesion} of {side} {organ}", local.format(rng.choice(ways[side]), organ, lesion), "")
        for side in _some(rng, list(ways), 2)
    ]


def negations(rng: np.random.Generator) -> Family:
    disease, what = rng.choice(DISEASES), rng.choice(COMPLICATIONS)
    ways = {"with": ["with", "w/"], "without": ["without", "w/o", "no"]}
    return [(f"{disease} {cue} {what}", f"{disease}, {rng.choice(ways[cue])} {what}", "") for cue in ways]


def signs(rng: np.random.Generator) -> Family:
    marker, cells = f"CD{rng.integers(9, 140)}", rng.choice(["lymphocytes", "monocytes", "plasma cells"])
    ways = {"+": ["+", " positive", " pos"], "-": ["-", " negative", " neg"]}
    return [(f"{marker}{sign} {cells}", f"{cells}, {marker}{rng.choice(ways[sign])}", "") for sign in ways]


def grades(rng: np.random.Generator) -> Family:
    analyte = rng.choice(ANALYTES)
    return [
        (f"{analyte} dipstick {'+' * n}", f"dipstick {analyte} {n}+", "") for n in _some(rng, [1, 2, 3, 4])
    ]


def comparators(rng: np.random.Generator) -> Family:
    measure, limit = rng.choice(MEASURES), 5 * rng.integers(3, 30)
    return [
        (f"{measure} {sign} {limit}", f"{measure} {rng.choice(COMPARATORS[sign])} {limit}", "")
        for sign in _some(rng, list(COMPARATORS), 2)
    ]


def stages(rng: np.random.Generator) -> Family:
    disease, word = rng.choice(DISEASES), rng.choice(["type", "stage", "grade"])
    return [
        (f"{disease} {word} {n}", f"{word} {rng.choice([n, 'I' * n])} {disease}", "")
        for n in _some(rng, [1, 2, 3], 2)
    ]


def antigens(rng: np.random.Generator) -> Family:
    letter, test = rng.choice(list("cks")), rng.choice(["titer", "screen", "identified", "eluate", "IgG"])
    return [(f"Anti-{each} {test}", f"Anti {each} {test}", "") for each in (letter, letter.upper())]


def courses(rng: np.random.Generator) -> Family:
    disease = rng.choice(DISEASES)
    return [(f"{course} {disease}", f"{disease}, {course}", "") for course in _some(rng, COURSES)]


KINDS = [strengths, strengths, combinations, ratios, properties, rates, specimens, sides, negations, signs]
KINDS += [grades, comparators, stages, antigens, courses]


def generated(families: int = 400, seed: int = 0) -> Study:
    """Families of twins. One or two concepts of each have a code."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(families):
        twins = _some(rng, KINDS[number % len(KINDS)](rng))
        asked = 1 + (rng.random() < 0.3)
        rows += [(*twin, place < asked) for place, twin in enumerate(twins)]
    table = pd.DataFrame(rows, columns=["name", "description", "unit", "asked"]).drop_duplicates("name")
    table["concept"] = table["name"]
    return study_of(table[table["asked"]][["description", "unit", "concept"]], table[["concept", "name"]])


def catalogue(seed: int = 0) -> Study:
    """Each procedure on each organ, where the hospital has words of its own for some of both."""
    rng = np.random.default_rng(seed)
    pairs = [(lesion, organ) for lesion in LESIONS for organ in ORGANS if rng.random() < 0.8]
    own = {word: OWN_WORDS.get(word, word) for word in LESIONS + ORGANS}
    names = pd.DataFrame({"name": [f"{lesion} of {organ} structure" for lesion, organ in pairs]})
    names["concept"] = names["name"]
    codes = names[["concept"]].assign(description=[f"{own[organ]} {own[lesion]}" for lesion, organ in pairs])
    return study_of(codes.sample(frac=0.85, random_state=seed), names)


def invented() -> dict[str, Study]:
    """The studies that need no real names. In the smaller one, few twins show which words matter."""
    return {"twins": generated(), "few twins": generated(150, seed=1), "catalogue": catalogue()}


def near_misses(names: pd.Series, codes: int = 300, seed: int = 0) -> Study:
    """Short real names as codes. A third are in the vocabulary only with one word changed."""
    rng = np.random.default_rng(seed)
    words = names.drop_duplicates().str.findall(r"\w+")
    words = words[words.map(len).between(2, 5)].sample(frac=1, random_state=seed)[: 2 * codes]
    pool = [word for name in words for word in name if len(word) > 3]
    rows = []
    for name in words:
        text = " ".join(name[1:] + name[:1] if rng.random() < 0.3 else name)
        concept, place = " ".join(name), rng.choice(np.argsort([-len(word) for word in name])[:2])
        twin = " ".join([*name[:place], rng.choice(pool), *name[place + 1 :]])
        rows.append((text, concept, twin if rng.random() < 1 / 3 else concept))
    table = pd.DataFrame(rows, columns=["description", "concept", "name"])
    return study_of(table[["description", "concept"]][:codes], table[["name"]].assign(concept=table["name"]))


def rewritten(names: pd.Series, codes: int = 900, seed: int = 0) -> Study:
    """Real names as a vocabulary, and a run of neighbouring ones as a hurried person would write them."""
    rng, names = np.random.default_rng(seed), names.drop_duplicates()

    def shorten(word: str) -> str:
        if len(word) < 7 or not word.isalpha() or rng.random() > 0.25:
            return {"without": "w/o", "of": "", "the": "", "and": "&", "unspecified": "NOS"}.get(word, word)
        slip = rng.integers(2, len(word) - 1)
        return rng.choice([word[: rng.integers(4, 6)], word[:slip] + word[slip + 1 :], word + "s"])

    def rewrite(name: str) -> str:
        parts = name.split(rng.choice([" of ", ", "]), 1)
        words = " ".join(parts[:: rng.choice([1, -1])]).split()
        text = " ".join(filter(None, map(shorten, words)))
        return text.upper() if rng.random() < 0.2 else text

    start = rng.integers(max(len(names) - codes, 1))
    asked = names.iloc[start : start + codes]
    local = pd.DataFrame({"description": asked.map(rewrite), "concept": asked})
    return study_of(local, pd.DataFrame({"concept": names, "name": names}))
