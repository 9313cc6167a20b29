"""What two centers can do when the target's study rules out the source's releases."""

import json

from fedsitl.data.study import Study


def remedy_for(target: Study, source: Study) -> str:
    """In words that read alike at both centers."""
    extra = [name for name in source.predictors if name not in target.predictors]
    if not extra or target.conflicts(source.without(extra)):
        return (
            "Use the same study file at both centers, and publish again. At a source that has "
            "joined, `fedsitl source amend` takes the target's."
        )
    names = ", ".join(extra)
    return (
        f"The source's other effects are adjusted for {names}, which the target's study lacks, so "
        f"they mean something else. Either the source publishes again without {names} "
        f"(`not_recorded = {json.dumps(extra, ensure_ascii=False)}` in its site file, in place of "
        f"any setting for it), or the target adds {names} to its study and its tables."
    )
