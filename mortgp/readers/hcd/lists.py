"""The cause lists of the Human Cause-of-Death Database. The ICD-10 ranges are HCD's, the labels ours."""

from collections.abc import Iterable, Set

from mortgp.data.causes import Cause, icd_codes

_SHORT = {
    "infectious": "A00-B99",  # 1
    "neoplasms": "C00-D48",  # 2
    "blood": "D50-D89",  # 3
    "endocrine": "E00-E90",  # 4
    "mental": "F00-F99",  # 5
    "nervous_and_senses": "G00-G44, G47-H95",  # 6
    "heart": "I00-I52",  # 7
    "cerebrovascular": "G45, I60-I69",  # 8
    "other_circulatory": "I70-I99",  # 9
    "acute_respiratory": "J00-J22, U04",  # 10
    "other_respiratory": "J30-J98",  # 11
    "digestive": "K00-K93",  # 12
    "skin_and_musculoskeletal": "L00-M99",  # 13
    "genitourinary_and_maternal": "N00-O99",  # 14
    "perinatal_and_congenital": "P00-Q99, R95",  # 15
    "external": "V01-Y98",  # 16
}
_INTERMEDIATE = {
    "intestinal_infections": "A00-A08",  # 1
    "diarrhoea": "A09",  # 2
    "tuberculosis": "A15-A19, B90",  # 3
    "septicaemia": "A40-A41",  # 4
    "other_bacterial": "A20-A28, A30-A39, A42-A44, A46, A48-A49",  # 5
    "hiv": "B20-B24",  # 6
    "viral_hepatitis": "B15-B19",  # 7
    "other_viral": "A80-A89, B00-B09, B25-B34",  # 8
    "other_infectious": "A50-A75, A77-A79, A90-A99, B35-B60, B64-B89, B91, B92, B94-B97, B99",  # 9
    "oral_cancer": "C00-C14",  # 10
    "oesophagus_cancer": "C15",  # 11
    "stomach_cancer": "C16",  # 12
    "colon_cancer": "C18",  # 13
    "rectum_cancer": "C19-C21",  # 14
    "liver_cancer": "C22",  # 15
    "pancreas_cancer": "C25",  # 16
    "other_digestive_cancer": "C17, C23-C24, C26",  # 17
    "larynx_cancer": "C32",  # 18
    "lung_cancer": "C33-C34",  # 19
    "skin_cancer": "C43, C44",  # 20
    "breast_cancer": "C50",  # 21
    "cervix_cancer": "C53",  # 22
    "uterus_cancer": "C54-C55",  # 23
    "ovary_cancer": "C56",  # 24
    "prostate_cancer": "C61",  # 25
    "other_genital_cancer": "C51, C52, C57, C58, C60, C62, C63",  # 26
    "bladder_cancer": "C67",  # 27
    "kidney_cancer": "C64-C66, C68",  # 28
    "brain_cancer": "C70-C72",  # 29
    "leukaemia": "C91-C95",  # 30
    "other_lymphoid_cancer": "C81-C90, C96",  # 31
    "multiple_site_cancer": "C97",  # 32
    "other_site_cancer": "C30-C31, C37-C41, C45-C49, C69, C73-C80",  # 33
    "non_malignant_neoplasms": "D00-D48",  # 34
    "diabetes": "E10-E14",  # 35
    "malnutrition": "E40-E46",  # 36
    "other_endocrine": "E00-E07, E15-E16, E20-E35, E50-E68, E70-E90",  # 37
    "blood": "D50-D89",  # 38
    "dementia": "F01, F03",  # 39
    "alcohol_abuse": "F10",  # 40
    "drug_abuse": "F11-F19",  # 41
    "other_mental": "F04-F09, F20-F99",  # 42
    "atrophies_and_demyelination": "G10-G12, G35-G37",  # 43
    "parkinson": "G20-G25",  # 44
    "alzheimer": "G30, G31",  # 45
    "epilepsy": "G40-G41",  # 46
    "other_nervous": "G00-G09, G43-G44, G47-G83, G90-G99, H00-H95",  # 47
    "rheumatic_heart": "I00-I09",  # 48
    "essential_hypertension": "I10",  # 49
    "hypertensive_disease": "I11-I15",  # 50
    "myocardial_infarction": "I21-I23",  # 51
    "other_ischaemic_heart": "I20, I24, I25",  # 52
    "pulmonary_heart": "I26-I28",  # 53
    "valve_disorders": "I34-I38",  # 54
    "cardiac_arrest": "I46",  # 55
    "heart_failure": "I50",  # 56
    "other_heart": "I30-I33, I40-I45, I47-I49, I51",  # 57
    "intracranial_haemorrhage": "I60-I62",  # 58
    "cerebral_infarction": "I63, I65, I66",  # 59
    "other_cerebrovascular": "G45, I64, I67",  # 60
    "cerebrovascular_sequelae": "I69",  # 61
    "arteries": "I70-I78",  # 62
    "veins_and_other_circulatory": "I80-I99",  # 63
    "influenza": "J09-J11",  # 64
    "pneumonia": "J12-J18",  # 65
    "other_acute_respiratory": "J00-J06, J20-J22, U04",  # 66
    "asthma": "J45-J46",  # 67
    "copd": "J40-J44, J47",  # 68
    "aspiration_pneumonitis": "J69",  # 69
    "pneumoconioses": "J60-J68, J70",  # 70
    "interstitial_lung": "J80-J84",  # 71
    "remaining_respiratory": "J30-J39, J85-J98",  # 72
    "ulcer": "K25-K28",  # 73
    "hernia": "K40-K46",  # 74
    "intestinal_diseases": "K35-K38, K50-K63",  # 75
    "alcoholic_cirrhosis": "K70",  # 76
    "other_cirrhosis": "K74",  # 77
    "other_liver": "K71-K73, K75, K76",  # 78
    "biliary": "K80-K83",  # 79
    "pancreas_diseases": "K85-K86",  # 80
    "other_digestive": "K00-K22, K29-K31, K65-K66, K90-K92",  # 81
    "skin": "L00-L98",  # 82
    "musculoskeletal": "M00-M99",  # 83
    "renal_tubulo_interstitial": "N00-N15",  # 84
    "renal_failure": "N17-N19",  # 85
    "other_urinary": "N20-N36, N39",  # 86
    "genital": "N40-N99",  # 87
    "maternal": "O00-O99",  # 88
    "perinatal": "P00-P96",  # 89
    "congenital": "Q00-Q99",  # 90
    "sudden_infant_death": "R95",  # 91
    "transport_accidents": "V01-V99",  # 92
    "falls": "W00-W19",  # 93
    "drowning": "W65-W74",  # 94
    "fire": "X00-X09",  # 95
    "alcohol_poisoning": "X45",  # 96
    "other_poisoning": "X40-X44, X46-X49",  # 97
    "suffocation": "W75-W84",  # 98
    "suicide": "X60-X84",  # 99
    "assault": "X85-Y09, Y35, Y36",  # 100
    "undetermined_intent": "Y10-Y34",  # 101
    "medical_complications": "Y40-Y84",  # 102
    "other_accidents": "W20-W64, W85-W99, X10-X39, X50-X59, Y85-Y91, Y95-Y98",  # 103
}
_LETTERED_SITES = {"I009": "C16", "I010": "C18-C21", "I011": "C25", "I013": "C32-C34"}
_UNOFFICIAL = (
    "HCD's codes I001-I058 come without titles. They are taken as I009 stomach, I010 colorectal, "
    "I011 pancreas, I013 larynx and lung, and I007-I023 all neoplasms. Check that against HCD's documentation."
)


def cause_list(size: str, codes: Set[str]) -> tuple[list[Cause], list[str]]:
    """The causes behind a file's codes, and what to say when they are grouped.

    An unknown list keeps its codes as labels, and has no ICD-10 ranges.
    """
    if size == "short" and codes <= _counted(16):
        return _numbered(_SHORT.items()), []
    if size == "interm" and codes == _counted(103):
        return _numbered(_INTERMEDIATE.items()), []
    if size == "interm" and "104" in codes and codes <= _counted(104):
        # This list cuts cause 52 in two, below the three-character level.
        entries = list(_INTERMEDIATE.items())
        label, ranges = entries[51]
        entries[51:52] = [(f"{label}_52", ranges), (f"{label}_53", ranges)]
        return _numbered(entries), []
    ordered = sorted(codes, key=lambda code: (len(code), code))
    if size == "interm" and codes == {f"I{n:03d}" for n in range(1, 59)}:
        sites = {code: icd_codes(ranges) for code, ranges in _LETTERED_SITES.items()}
        others = icd_codes("C00-D48").difference(*sites.values())
        icd = {f"I{n:03d}": others for n in range(7, 24)} | sites
        return [Cause(code, code, icd.get(code, frozenset())) for code in ordered], [_UNOFFICIAL]
    return [Cause(code, code) for code in ordered], []


def _counted(last: int) -> set[str]:
    return {str(n) for n in range(1, last + 1)}


def _numbered(entries: Iterable[tuple[str, str]]) -> list[Cause]:
    return [Cause(str(n), label, icd_codes(ranges)) for n, (label, ranges) in enumerate(entries, start=1)]
