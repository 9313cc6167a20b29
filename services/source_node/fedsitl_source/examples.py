"""An example for each schema of the source's API."""

from fedsitl.node.examples import DIGEST, MOMENT, RELEASE

EXAMPLES = {
    "Release": RELEASE,
    "Approval": {"digest": DIGEST[:12]},
    "ReleaseSummary": {"version": 1, "digest": DIGEST, "state": "published"}
    | {"created_at": MOMENT, "published_at": MOMENT, "withdrawn_at": None},
    "TargetView": {"name": "small-center", "url": "https://target.example", "pulls": False}
    | {"last_contact": MOMENT, "last_error": None, "joined_at": MOMENT},
}
