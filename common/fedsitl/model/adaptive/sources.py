"""The sources' releases, redrawn on the frame and summed up by mode."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fedsitl.model.adaptive.frame import Frame
from fedsitl.model.adaptive.modes import Modes
from fedsitl.model.arrays import Floats
from fedsitl.model.similarity import Source


@dataclass(frozen=True, eq=False)
class SourceModes:
    coefficients: Floats  # modes × sources × frame
    noise: Floats  # modes × sources: variance as a multiple of a center's with one event
    sizes: Floats  # terms × sources
    rest: Floats  # sources × core: what the modes miss of the first coefficient

    @classmethod
    def of(cls, sources: Sequence[Source], frame: Frame, modes: Modes) -> "SourceModes":
        shape = modes.count, len(sources)
        coefficients, noise = np.zeros((*shape, frame.layout.width)), np.ones(shape)
        sizes = np.ones((len(frame.terms), len(sources)))
        rest = np.zeros((len(sources), modes.core))
        summaries = {n: modes.of_shorter(n) for n in {s.surface.levels for s in sources}}
        for k, source in enumerate(sources):
            summary, noisier = summaries[source.surface.levels]
            path = frame.embed(source.surface.head(modes.core))
            coefficients[:, k] = summary @ path
            rest[k, : len(path)] = path[:, 0] - modes.shapes[: len(path)] @ coefficients[:, k, 0]
            noise[:, k] = noisier / source.events
            bases = dict(source.surface.layout.blocks)
            sizes[:, k] = [
                min(bases[t.name].size, t.size) if t.is_curve else 1 for t in frame.terms
            ]
        return cls(coefficients, noise, sizes, rest)
