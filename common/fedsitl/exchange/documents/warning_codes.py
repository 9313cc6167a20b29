"""The kinds of warning that a result can carry. docs/documents.md says what each means."""

from enum import StrEnum, auto


class WarningCode(StrEnum):
    """What a warning is about, for programs to decide on. Its wording may change; this does not.

    Each member equals its name in lower case, which is what a stored result holds.
    """

    WRONG_UNIT = auto()
    NO_SOURCE = auto()
    NO_SOURCE_USED = auto()
    TERMS_NOT_BORROWED = auto()
    LEVELS_NOT_BORROWED = auto()
    SOURCE_RESCALED = auto()
    SOURCE_OUT_OF_LINE = auto()
    LEVELS_EXTRAPOLATED = auto()
    LEVELS_NOT_IDENTIFIED = auto()
    LEVELS_NOT_REACHED = auto()
    FEW_RESAMPLES_SOLVED = auto()
    SOURCES_TAKEN_AS_EXACT = auto()
    RELEASE_WITHOUT_TIMING = auto()
    RELEASE_LACKS_TERMS = auto()
    RELEASE_UNCORRECTED = auto()
    STUDY_DIFFERS = auto()
    CURVES_UNCORRECTED = auto()
    CATEGORY_UNSEEN = auto()
    CATEGORY_WITHOUT_EVENTS = auto()
    SMOOTH_FIT_REJECTED = auto()
    EFFECT_CHANGES_WITH_LANDMARK = auto()
    TIED_TIMES = auto()
    PLATEAU = auto()
    COHORT_DATA = auto()
    NOT_VALIDATED = auto()
