"""The conditions that fedsitl reports. Each message names a cause and a remedy."""


class FedsitlError(ValueError):
    """Input that fedsitl cannot work with. Every other error here is a kind of it."""

    @property
    def public(self) -> str:
        """The message as it may appear in a reply or a log: free of patient-level values."""
        return str(self)


class ConfigError(FedsitlError):
    """A study file, site file or setting is wrong."""


class DataError(FedsitlError):
    """A table or array is wrong.

    Args:
        message: the cause and the remedy, without any patient's values.
        found: the offending cells. They are added to the message, but stay out of `public`.
    """

    def __init__(self, message: str, found: str = "") -> None:
        super().__init__(f"{message} Found: {found}." if found else message)
        self._public = f"{message} `fedsitl check` shows the values." if found else message

    @property
    def public(self) -> str:
        return self._public


class DataProblemsError(DataError):
    """Several things are wrong with the tables.

    Args:
        problems: an error for each. They are kept as `problems`, and each has a line.
    """

    def __init__(self, problems: list[DataError]) -> None:
        heading = f"The tables have {len(problems)} problems:"
        super().__init__("\n- ".join([heading, *map(str, problems)]))
        self._public = "\n- ".join([heading, *(problem.public for problem in problems)])
        self.problems = problems

    def __reduce__(self) -> tuple[type, tuple[list[DataError]]]:
        return type(self), (self.problems,)


class CollinearError(FedsitlError):
    """Some columns of a design are combinations of others."""


class NotIdentifiedError(FedsitlError):
    """The data identify no quantile level at all."""


class DisclosureError(FedsitlError):
    """A release would say too much about too few patients."""


class DocumentError(FedsitlError):
    """A release or result is malformed, altered, or belongs to another study."""


class NewerFormatError(DocumentError):
    """A document comes from a later version of fedsitl."""


class SolverError(FedsitlError):
    """The solver used up its pivots without reaching an optimum."""


class FedsitlWarning(UserWarning):
    """An answer that needs care."""


class LevelWarning(FedsitlWarning):
    """A requested quantile level is not identified, or rests on extrapolation."""


class EarlyLastVisitWarning(FedsitlWarning):
    """A patient's last visit is long before the end of a curve's domain."""


def raise_problems(problems: list[DataError]) -> None:
    """Raise a single problem as it is, and several as one error. Do nothing without any."""
    if problems:
        raise problems[0] if len(problems) == 1 else DataProblemsError(problems)
