"""The release: all that ever leaves a source."""

from typing import Annotated, ClassVar, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, model_validator

from fedsitl.data.display import Part, as_html, as_text
from fedsitl.data.patients import Patients, unknown_in
from fedsitl.data.schema import CenterName, Digest, Schema, digest_of
from fedsitl.data.settings import SourceMethod
from fedsitl.data.study import Study
from fedsitl.errors import DataError, DocumentError
from fedsitl.exchange.documents.document import (
    CurveBasis,
    Document,
    Matrix,
    Vector,
    added_later,
    layout_of,
)
from fedsitl.exchange.documents.signature import Signature
from fedsitl.exchange.documents.suiting import remedy_for
from fedsitl.model.arrays import Floats
from fedsitl.model.design.coefficients import CoefficientProcess
from fedsitl.model.design.sample import INTERCEPT
from fedsitl.model.design.splines import Shape
from fedsitl.model.quantile.levels import Reach
from fedsitl.model.transfer.estimate import Freedom

_LARGEST_COEFFICIENT = 1e30

# By `id`, the releases that have passed their check. None can change, and a node fits them often.
_INTACT: "WeakValueDictionary[int, Release]" = WeakValueDictionary()

Count = Annotated[int, Field(ge=0, le=100)]


class Recipe(Schema):
    """How a grid was made, which a target needs to know what it measures."""

    corrected: tuple[str, ...] = Field(description="The curves corrected for measurement error")
    shapes: dict[str, tuple[Shape, ...]] = Field(
        description="The shapes that a curve's effect was confined to; none for a term left out"
    )
    varying: bool = Field(description="Whether effects could change with the level")
    method: SourceMethod | None = added_later("Absent from format 2, where it is `adaptive`")
    changes: Count | None = added_later("The functions of the level that each effect had, beside 1")
    waves: Count | None = added_later("Those that the baseline had, beside its slope and bends")


class ReleaseContent(Document):
    """The fields that a release's digest covers."""

    kind: ClassVar[str] = "release"

    name: CenterName
    study: Study
    study_fingerprint: Digest
    version: int = Field(ge=1, lt=2**31)
    patients: int = Field(ge=1, lt=2**31)
    events: int = Field(ge=1)
    bases: tuple[CurveBasis, ...]
    taus: Vector
    gamma: Matrix = Field(
        description="One row a level: intercept, scalars, landmark terms, each curve's splines"
    )
    recipe: Recipe | None = added_later("Absent from format 1, whose grid is of exact paths")

    @model_validator(mode="after")
    def _fits_its_study(self) -> Self:
        if self.events > self.patients:
            raise ValueError("it counts more events than patients")
        domains = [(basis.curve, (basis.knots[0], basis.knots[-1])) for basis in self.bases]
        if domains != [(curve.name, curve.domain) for curve in self.study.curves]:
            raise ValueError("its bases do not span the curves and domains of its study")
        if not np.array_equal(self.taus, self.study.grid[: len(self.taus)]):
            raise ValueError("its taus are not the leading levels of its study")
        expected = (len(self.taus), self.surface.layout.width)
        if self.gamma.shape != expected:
            raise ValueError(
                f"gamma has shape {self.gamma.shape}, but its taus and bases call for {expected}"
            )
        if abs(self.gamma).max() > _LARGEST_COEFFICIENT:
            raise ValueError(f"gamma holds a number beyond {_LARGEST_COEFFICIENT:g}")
        if (self.recipe is None) != (self.format_version == 1):
            raise ValueError("it must have a recipe from format 2 on, and none before")
        if recipe := self.recipe:
            curves = {curve.name for curve in self.study.curves}
            scalars = set(self.study.fixed_terms) - {INTERCEPT}
            known = (t in (curves if shapes else scalars) for t, shapes in recipe.shapes.items())
            if not (all(known) and curves.issuperset(recipe.corrected)):
                raise ValueError("its recipe does not match the terms of its study")
        return self

    @property
    def uncorrected(self) -> tuple[str, ...]:
        """The curves that were taken as measured, whose effects any noise has flattened."""
        corrected = self.recipe.corrected if self.recipe else ()
        return tuple(curve.name for curve in self.study.curves if curve.name not in corrected)

    @property
    def freedom(self) -> Freedom | None:
        """How free its fit was over the levels. None for exact paths, which are wholly free."""
        recipe = self.recipe
        if recipe is None or recipe.method == "path":
            return None
        return Freedom(recipe.changes or int(recipe.varying), recipe.waves or 0)

    def cautions(self) -> list[str]:
        """Tell in what the release says less than its study asks.

        Returns:
            A sentence for each such way, such as a term that was left out.
        """
        shapes = self.recipe.shapes if self.recipe else {}
        single = {b.curve: ("mean",) for b in self.bases if b.block[1].size == 1} | shapes
        sentences = [
            f"It holds only the effect of the {'mean' if own == ('mean',) else 'recent values'} "
            f"of {term}, so it cannot tell when that curve matters."
            for term, own in single.items()
            if len(own) == 1
        ]
        if absent := [term for term, own in shapes.items() if not own]:
            sentences.append(
                f"It holds no effect of {', '.join(absent)}: zero stands in its place."
            )
        if self.uncorrected:
            sentences.append(
                f"It takes {', '.join(self.uncorrected)} as measured, "
                "so any noise in the visits has flattened the effect."
            )
        return sentences

    @property
    def surface(self) -> CoefficientProcess:
        """The grid together with its bases."""
        return CoefficientProcess(layout_of(self.study, self.bases), self.gamma)

    def content_digest(self) -> str:
        # Unset keys are left out, so a key added later leaves old digests as they are.
        """What `digest` must be for this content."""
        covered = set(ReleaseContent.model_fields)
        return digest_of(self.model_dump(mode="json", include=covered, exclude_none=True))

    def sealed(self, secret: bytes | None) -> "Release":
        """With its digest, and a signature if there is a secret to sign with."""
        digest = self.content_digest()
        signature = Signature.of(digest, secret) if secret else None
        return Release(**dict(self), digest=digest, signature=signature)


class Release(ReleaseContent):
    """All that leaves a source: a grid of coefficients, and what is needed to read it.

    `fit_source` makes one. docs/documents.md lists every field.

    Attributes:
        name: the center's name.
        version: the release's number at that center.
        study: the study that it was fitted under.
        patients: how many were analysed.
        events: how many of them had the event.
        taus: the quantile levels that the center's patients reach.
        gamma: levels × coefficients, in the study's units.
        digest: SHA-256 of the content.
    """

    digest: Digest
    signature: Signature | None

    def __repr__(self) -> str:
        counts = f"{self.patients} patients, {self.events} events"
        return f'<Release {self.version} of {self.name}, study "{self.study.name}": {counts}>'

    def _repr_html_(self) -> str:
        return as_html(self._summary())

    def summary(self) -> str:
        """Describe the release. A notebook shows the same.

        Returns:
            Text with its counts, its levels, and its `cautions`.
        """
        return as_text(self._summary())

    def _summary(self) -> list[Part]:
        return [
            f"Release {self.version} of {self.name}, for the study {self.study.name}: "
            f"{self.patients} patients, {self.events} events\n"
            f"{self.gamma.shape[1]} coefficients at each of {len(self.taus)} levels up to "
            f"{self.taus[-1]:g}, {'signed' if self.signature else 'unsigned'}",
            "\n".join(f"Warning: {caution}" for caution in self.cautions()),
        ]

    def check(self, study: Study) -> None:
        """See that the release is unaltered and suits a study. `fit_target` does this itself.

        Args:
            study: the target's.

        Raises:
            DocumentError: it would mean something else under that study, or has been altered.
        """
        if differences := study.conflicts(self.study):
            raise DocumentError(
                f'The release of "{self.name}" belongs to another study: '
                f"{'; '.join(differences)}. {remedy_for(study, self.study)}"
            )
        if damage := self._damage():
            raise DocumentError(
                f'The release of "{self.name}" has changed since it was made: {damage}. '
                "Get it again from that center."
            )

    @property
    def reach(self) -> Reach:
        """Its levels among those of its study."""
        return self.study.reach(len(self.taus), len(self.taus))

    def predict(
        self, patients: Patients, taus: ArrayLike | None = None, *, at: ArrayLike | None = None
    ) -> Floats:
        """Predict survival times by the source's model alone.

        Curves are taken as they are given, since the source's model of them stays at the source.

        Args:
            patients: new `Patients`, or a `Cohort`.
            taus: one quantile level or several; by default those of the release.
            at: the time of the prediction, as for `Result.risk`.

        Returns:
            Patients × taus: times after the landmark or `at`, in the study's unit. A level past
            the release's last gives NaN and a `LevelWarning`.

        Raises:
            DataError: the patients belong to another study or lack a predictor, or a level is not
                within the study's.
        """
        patients.check_study(self.study)
        reach, rows = self.reach, patients.histories(at).rows
        if lacking := [name for name, who in unknown_in(self.study, rows).items() if who.any()]:
            raise DataError(
                f"Some patients lack {', '.join(lacking)}, and a release cannot tell which values "
                "are likely. Fill them in, or predict with a target's result."
            )
        levels = reach.requested(self.taus if taus is None else taus)
        reach.warn(levels)
        return reach.times(self.surface.log_quantiles(rows), levels)

    def _damage(self) -> str | None:
        if _INTACT.get(id(self)) is self:
            return None
        if self.study_fingerprint != self.study.fingerprint:
            return "its study_fingerprint is not that of its study"
        if self.digest != self.content_digest():
            return "its digest does not match its content"
        if self.signature and not self.signature.matches(self.digest):
            return "its signature does not match its digest"
        _INTACT[id(self)] = self
        return None
