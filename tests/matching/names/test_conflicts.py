"""The details of two names, against pairs whose meaning is known."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smile_pyro.matching.names.conflicts import compare_names

CONFLICTS = """
quantity | Warfarin 2.0 mg | warfarin 0.2 MG | 2.0 mg against 0.2 MG
quantity | Haloperidol .5 mg | haloperidol 5 MG Tablet | .5 mg against 5 MG
quantity | Fentanyl 25 µg | fentanyl 25 MG | 25 ug against 25 MG
quantity | Heparin 5,000 units/mL | heparin 500 UNT/ML | 5,000 units/mL against 500 UNT/ML
quantity | Ondansetron 4 mg/2 mL | ondansetron 4 MG/ML | 4 mg/2 mL against 4 MG/ML
quantity | KCl 20 mEq | KCl 20 mg | 20 mEq against 20 mg
quantity | Interferon 3 MU pen | Interferon 3 mU pen | 3 MU against 3 mU
quantity | Metoprolol 25 | metoprolol 50 MG | 25 against 50 MG
quantity | Glucose 2 hours post dose | Glucose 30 min post dose | 2 hours against 30 min
number | Factor VIII activity | Factor 9 activity | Factor VIII against Factor 9
number | Vitamin B6 | Vitamin B12 | B6 against B12
number | Fracture of C5 | Fracture of T5 | C5 against T5
number | Second degree burn | 3rd degree burn | Second against 3
number | Influenza A RNA | Influenza B RNA | influenza A against influenza B
number | Mumps IgM | MUMPS IGG | IgM against IgG
opposite | Acute gout | Gout, chronic | acute against chronic
opposite | Urine zinc | Zinc in Serum or Plasma | urine against serum
opposite | Hypocalcemia | Hypercalcemia | hypocalcemia against hypercalcemia
sign | CD3+CD4- cells | CD3+CD4+ cells | CD4- against CD4+
sign | Gram-negative rods | Gram positive rods | Gram-negative against Gram positive
sign | Protein 2+ | Protein +++ | Protein 2+ against Protein +++
sign | Rh(-) | Rh pos | Rh(-) against Rh pos
comparator | Age ≥ 65 | Age under 65 | >= 65 against under 65
comparator | Stay of 3 days or more | Stay < 3 days | 3 days or more against < 3 days
side | Lt knee pain | Pain of right knee | left against right
side | Cataract (R) | Bilateral cataract | right against bilateral
negation | MRI brain w/o contrast | MRI of brain with contrast | without contrast against with contrast
negation | MRI w/wo contrast | MRI without contrast | with and without contrast against without contrast
negation | Nonrheumatic stenosis | Rheumatic stenosis | Nonrheumatic against rheumatic
negation | Stable angina | Unstable angina | stable against unstable
negation | Bowel sounds absent | Bowel sounds present | sounds absent against sounds
order | LDL/HDL | HDL/LDL | ldl/hdl against hdl/ldl
order | Lactate to pyruvate ratio | Pyruvate/Lactate | lactate to pyruvate against pyruvate/lactate
order | Xa/Yb 5/10 mg | Xa 10 MG / Yb 5 MG | Xa/Yb 5/10 mg against Xa 10 MG / Yb 5 MG
case | Anti-c titer | Anti-C titer | antigen c against antigen C
case | Anti-K | little k Ab | antigen K against antigen k
unit | Weight (lbs) | Weight in kg | lbs against kg
unit | Monocytes % | Monocytes [#/volume] in Blood | % against #/volume
"""
AGREEMENTS = """
quantity | Ceftriaxone 2 g | ceftriaxone 2000 MG
quantity | DIGOXIN 0.250MG TAB | digoxin 250 micrograms
quantity | Bisoprolol 2,5 mg | bisoprolol 2.5 MG
quantity | Ondansetron 4 mg/2 mL | 2 ML ondansetron 2 MG/ML
quantity | Sodium chloride 0.9% | sodium chloride 9 MG/ML
quantity | Penicillin 1.2 million units | penicillin 1200000 UNT
quantity | INTERFERON 3 MU | Interferon 3,000,000 IU
quantity | Nicotine ½ mg | nicotine 0.5 mg
quantity | Urine, 24-hour | 1 day urine
number | Type II diabetes | diabetes type two
number | HIV1 RNA | HIV 1 RNA
sign | CD20 negative cells | CD20- cells
sign | Ketones 3+ | Ketones (+++)
comparator | Age 65+ | Age at least 65
side | R hip | Right hip
negation | CT without contrast of chest | CT chest w/o contrast
negation | Non-ketotic coma | Nonketotic coma
negation | Noncomplicated ulcer | Uncomplicated ulcer
order | Hydrocodone/acetaminophen 5-325 mg | acetaminophen 325 MG / hydrocodone bitartrate 5 MG
order | Oxycodone/aspirin 5 mg/325 mg | aspirin 325 MG / oxycodone 5 MG
order | Serum urea:creatinine ratio | Urea/Creatinine [Mass Ratio] in Serum
"""
SILENT = """
Vitamin d level | Vitamin D level
HEPATITIS C ANTIBODY | Hepatitis c antibody
Absent patella | Aplasia of the patella
Vitamin D | Vitamin D3
Sulfamethoxazole/trimethoprim | trimethoprim / sulfamethoxazole
Morphine IV 2 mg | morphine 2 MG
CO2, total | Carbon dioxide/100 cells
Saline 1 L | Saline, right arm
L-carnitine | R-carnitine
Pre- and post-dose | Pre positive
Acute on chronic gout | Chronic gout
Upper lobe | Superior lobe
Blood in urine | Urine hemoglobin
Hypertensive crisis | Hypothalamic crisis
"""


def rows(table):
    return [line.split(" | ") for line in table.strip().splitlines()]


@pytest.mark.parametrize(("kind", "first", "second", "words"), rows(CONFLICTS))
def test_a_conflict_has_its_kind_and_plain_words(kind, first, second, words):
    assert [(each.kind, str(each)) for each in compare_names(first, second).conflicts] == [(kind, words)]
    assert [each.kind for each in compare_names(second, first).conflicts] == [kind]


@pytest.mark.parametrize(("kind", "first", "second"), rows(AGREEMENTS))
def test_one_meaning_in_two_spellings_agrees(kind, first, second):
    for found in (compare_names(first, second), compare_names(second, first)):
        assert kind in [each.kind for each in found.agreements] and not found.conflicts


@pytest.mark.parametrize(("first", "second"), rows(SILENT))
def test_what_only_looks_like_a_detail_is_no_conflict(first, second):
    assert not compare_names(first, second).conflicts


@pytest.mark.parametrize(
    ("unit", "name", "agrees"),
    [
        ("mEq/L", "Sodium [Moles/volume] in Serum", True),
        ("mg/dL", "Sodium [Moles/volume] in Serum", False),
        ("K/uL", "Platelets [#/volume]", True),
        ("10*9/L", "Platelets/100 leukocytes", False),
        ("mg/24 hr", "Protein [Mass/time]", True),
        ("mg/g", "Albumin/Creatinine [Mass Ratio]", True),
        ("N/A|IU/L", "Lipase [Enzymatic activity/volume]", True),
        ("mcg/kg/min", "Dopamine rate in ug/kg/minute", True),
        ("mL/hr", "Rate in mL/min", False),
        ("Deg. F", "Temperature in degrees Celsius", False),
        ("[degF]", "Temperature in degrees Fahrenheit", True),
    ],
)
def test_a_codes_unit_is_compared_with_the_kind_of_quantity(unit, name, agrees):
    found = compare_names("A code", name, unit)
    assert [each.kind for each in (found.agreements if agrees else found.conflicts)] == ["unit"]


def test_two_codes_may_record_one_quantity_in_different_units():
    assert not compare_names("Weight", "Weight", "kg", "lb").conflicts
    assert compare_names("Weight", "Weight", "kg", "cm").conflicts


def test_a_detail_of_one_name_alone_is_no_conflict():
    found = compare_names("Aspirin 81 mg", "Aspirin, left")
    assert [[each.kind for each in part] for part in found] == [[], [], ["quantity"], ["side"]]


PIECES = (
    "0 1 2.5 1,000 1/2 mg mL % / - + ( ) > per to no with without left R anti e E CD4 ii x ° [ ] é".split()
)
NAMES = st.lists(st.sampled_from([*PIECES, " ", " ", " ", " "]), max_size=12).map("".join) | st.text(
    max_size=9
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(NAMES, NAMES)
def test_any_text_is_read_and_does_not_conflict_with_itself(name, unit):
    assert not compare_names(name, name, unit, unit).conflicts
    assert bool(compare_names(name, unit).conflicts) == bool(compare_names(unit, name).conflicts)
